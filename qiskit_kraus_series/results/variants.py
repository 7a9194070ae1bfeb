"""A drawn circuit as the circuit that all its draws share, and what it adds to that."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from qiskit import QuantumCircuit


class Insertion(NamedTuple):
    """A ``piece`` on the same qubits as a circuit, to stand before this position in it."""

    position: int
    piece: QuantumCircuit


class Variant(NamedTuple):
    base: QuantumCircuit
    insertions: list[Insertion]

    def could_be(self, circuit: QuantumCircuit) -> bool:
        """A quick check that the user has not put another circuit in its place."""
        parts = [self.base, *(piece for _, piece in self.insertions)]
        counts = sum((Counter(part.count_ops()) for part in parts), Counter[str]())
        return counts == Counter(circuit.count_ops()) and circuit.layout == self.base.layout

    def make(self) -> QuantumCircuit:
        circuit = self.base.copy()
        in_order = sorted(self.insertions, key=lambda own: own.position)
        for position, piece in reversed(in_order):
            for item in reversed(piece.data):
                circuit.data.insert(position, item)
        return circuit
