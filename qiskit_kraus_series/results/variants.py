"""A circuit with sampled jumps, held as the circuit that all samples share and its insertions."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from qiskit import QuantumCircuit


class Insertion(NamedTuple):
    """A circuit ``piece`` to insert before the instruction at ``position``, on the same qubits."""

    position: int
    piece: QuantumCircuit


class Variant(NamedTuple):
    """One sample of a circuit: the shared ``base``, and the resets that this sample inserts."""

    base: QuantumCircuit
    insertions: list[Insertion]

    def could_be(self, circuit: QuantumCircuit) -> bool:
        """Check by gate counts and layout that the user has not replaced this variant's circuit."""
        parts = [self.base, *(piece for _, piece in self.insertions)]
        counts = sum((Counter(part.count_ops()) for part in parts), Counter[str]())
        return counts == Counter(circuit.count_ops()) and circuit.layout == self.base.layout

    def make(self) -> QuantumCircuit:
        """Return a new circuit with the insertions in place."""
        circuit = self.base.copy()
        in_order = sorted(self.insertions, key=lambda own: own.position)
        for position, piece in reversed(in_order):
            for item in reversed(piece.data):
                circuit.data.insert(position, item)
        return circuit
