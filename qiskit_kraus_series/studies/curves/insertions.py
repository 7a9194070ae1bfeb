"""Circuits that turn ρ into b ρ l, for the earlier operators b and l of a correlation.

This is a Hadamard test: one more qubit controls b on one half of the state and l† on the other. For
l = b†, no control is needed. An operator that is not unitary is block-encoded with an ancilla, the
filter, which must read 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from scipy.linalg import block_diag

from ...circuit.diagonal_gates import DiagonalContractionGate
from ...model.observables import collect, in_paulis, moved, to_matrix
from .entries import Operator

_DILATED_QUBITS = 7
"""The widest operator that is block-encoded, whose gates grow as 4^qubits.

A wider one is applied one Pauli string at a time, each in a circuit of its own.
"""
_WHOLE_QUBITS = 7
"""The widest block encoding that a simulator applies faster as one matrix than as gates."""


class _OperatorCircuit(NamedTuple):
    """An operator, or one term of it, as ``factor`` times a circuit.

    The circuit acts on ``qubits``, then on a control if there is one, and then on any filter.
    """

    circuit: QuantumCircuit
    qubits: list[int]
    factor: complex
    has_filter: bool


@dataclass(frozen=True, eq=False)
class OperatorInsertion:
    """One term of b ρ l.

    Attributes:
        right: The circuit for b, which stands to the right in ⟨l a b⟩.
        left: The circuit for l†, or ``None`` if there is no l or it is b†.
        is_controlled: Whether there is a control qubit. Without one, ``right`` gives b ρ b†.
    """

    right: _OperatorCircuit
    left: _OperatorCircuit | None
    is_controlled: bool

    def apply(self, circuit: QuantumCircuit, later_operators: list[Operator]) -> list[Operator]:
        """Append the term to a circuit, and return what to measure for each later operator.

        New qubits are added for the control, which comes first, and for the filters.
        """
        first = circuit.num_qubits
        parts = [self.right] if self.left is None else [self.right, self.left]
        control = [first] * self.is_controlled
        count = len(control) + sum(part.has_filter for part in parts)
        if count:
            circuit.add_register(QuantumRegister(count, "correlation"))
        filters = iter(range(first + len(control), first + count))

        def append(part: _OperatorCircuit) -> None:
            own = [next(filters)] if part.has_filter else []
            circuit.compose(part.circuit, [*part.qubits, *control, *own], inplace=True)

        passed = tuple((qubit, "0") for qubit in range(first + len(control), first + count))
        if not self.is_controlled:
            append(self.right)
            weight = abs(self.right.factor) ** 2
            return [
                {(*string, *passed): weight * c for string, c in own.items()}
                for own in later_operators
            ]
        circuit.h(first)
        factor = self.right.factor
        if self.left is not None:
            append(self.left)
            circuit.x(first)
            factor *= np.conj(self.left.factor)
        append(self.right)
        # X + iY picks the half of the state in which b stands on the left alone.
        return [
            collect(
                ((*string, (first, letter), *passed), factor * phase * coefficient)
                for string, coefficient in later.items()
                for letter, phase in (("X", 1 + 0j), ("Y", 1j))
            )
            for later in later_operators
        ]


def insertions_of(
    earlier: Operator, left: Operator | None, keeps_unitaries: bool
) -> list[OperatorInsertion]:
    """Return the terms that add up to ``earlier`` ρ ``left``.

    With ``keeps_unitaries``, the circuits are for a simulator that applies matrices as they are.
    """
    parts_of = partial(_operator_circuits, keeps_unitaries=keeps_unitaries)
    if left is None:
        return [OperatorInsertion(part, None, True) for part in parts_of(earlier, controlled=True)]
    adjoint = {string: coefficient.conjugate() for string, coefficient in left.items()}
    if _are_equal(adjoint, earlier):
        parts = list(parts_of(earlier, controlled=False))
        if len(parts) == 1:
            return [OperatorInsertion(parts[0], None, False)]
    pairs = product(parts_of(earlier, controlled=True), parts_of(adjoint, controlled=True))
    return [OperatorInsertion(right, other, True) for right, other in pairs]


def _are_equal(first: Operator, second: Operator) -> bool:
    rounding = 1e-15 * max(map(abs, first.values()), default=0)
    return all(abs(first.get(w, 0) - second.get(w, 0)) <= rounding for w in first | second)


def _operator_circuits(
    operator: Operator, controlled: bool, keeps_unitaries: bool
) -> Iterator[_OperatorCircuit]:
    """Yield circuits that add up to the operator: one block encoding, or its Pauli strings."""
    qubits = sorted({qubit for string in operator for qubit, _ in string})
    single = len(operator) == 1 and len(in_paulis(next(iter(operator)))) == 1
    if qubits and not single and len(qubits) <= _DILATED_QUBITS:
        yield _block_encoding(operator, qubits, controlled, keeps_unitaries)
        return
    paulis = collect((new, c * w) for string, c in operator.items() for new, w in in_paulis(string))
    for string, coefficient in paulis.items() or [((), 0j)]:
        circuit = QuantumCircuit(len(string) + controlled)
        for k, (_, letter) in enumerate(string):
            if controlled:
                getattr(circuit, "c" + letter.lower())(len(string), k)
            else:
                getattr(circuit, letter.lower())(k)
        yield _OperatorCircuit(circuit, [qubit for qubit, _ in string], coefficient, False)


def _block_encoding(
    operator: Operator, qubits: list[int], controlled: bool, keeps_unitaries: bool
) -> _OperatorCircuit:
    """Return the operator as U Σ V†, with its singular values Σ applied under a filter.

    Only Σ and U are controlled. Where the control is 0, V takes the place of U and undoes V†.
    """
    size = len(qubits)
    local = moved(operator, dict(zip(qubits, range(size))))
    left, values, right = np.linalg.svd(to_matrix(local, size))
    circuit = QuantumCircuit(size + controlled + 1)
    kept = np.append(np.ones(len(values) * controlled), values / values[0])
    if controlled:
        left = block_diag(right.conj().T, left)
    if keeps_unitaries and circuit.num_qubits <= _WHOLE_QUBITS:
        lost = np.diag(np.sqrt(1 - kept**2))
        contraction = np.block([[np.diag(kept), -lost], [lost, np.diag(kept)]])
        before = np.kron(np.eye(2 << controlled), right)
        circuit.unitary(np.kron(np.eye(2), left) @ contraction @ before, circuit.qubits)
    else:
        circuit.unitary(right, range(size))
        circuit.append(DiagonalContractionGate(kept), circuit.qubits)
        circuit.unitary(left, range(size + controlled))
    return _OperatorCircuit(circuit, qubits, values[0], True)
