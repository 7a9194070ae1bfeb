"""Circuits that turn ρ into b ρ l, for the earlier operators of a correlation.

One more qubit controls b on one half of the state and l† on the other. For l = b†, none is needed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import block_diag

from ...circuit.diagonal_gates import DiagonalContractionGate
from ...model.observables import collect, in_paulis, moved, to_sparse
from .entries import Operator

_DILATED_QUBITS = 7
"""An operator on more qubits than this is applied one Pauli string at a time."""
_WHOLE_QUBITS = 7
"""Up to here a simulator applies one matrix faster than its gates."""


class _Part(NamedTuple):
    """A ``factor`` times a circuit, which acts on the ``qubits``, any control and any filter."""

    circuit: QuantumCircuit
    qubits: list[int]
    factor: complex
    has_filter: bool


@dataclass(frozen=True, eq=False)
class OperatorInsertion:
    """One term of b ρ l. Without a control, its one part acts on both sides."""

    right: _Part
    left: _Part | None
    is_controlled: bool

    def apply(self, circuit: QuantumCircuit, laters: list[Operator]) -> list[Operator]:
        """Append it on new qubits, the control first. Gives what to measure for ``laters``."""
        first = circuit.num_qubits
        parts = [self.right] if self.left is None else [self.right, self.left]
        control = [first] * self.is_controlled
        count = len(control) + sum(part.has_filter for part in parts)
        if count:
            circuit.add_register(QuantumRegister(count, "correlation"))
        filters = iter(range(first + len(control), first + count))

        def append(part: _Part) -> None:
            own = [next(filters)] if part.has_filter else []
            circuit.compose(part.circuit, [*part.qubits, *control, *own], inplace=True)

        tail = tuple((qubit, "0") for qubit in range(first + len(control), first + count))
        if not self.is_controlled:
            append(self.right)
            weight = abs(self.right.factor) ** 2
            return [{(*word, *tail): weight * c for word, c in own.items()} for own in laters]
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
                ((*word, (first, letter), *tail), factor * phase * coefficient)
                for word, coefficient in later.items()
                for letter, phase in (("X", 1 + 0j), ("Y", 1j))
            )
            for later in laters
        ]


def insertions_of(
    earlier: Operator, left: Operator | None, keeps_unitaries: bool
) -> list[OperatorInsertion]:
    """Those that add up to ``earlier`` ρ ``left``."""
    parts_of = partial(_parts, keeps_unitaries=keeps_unitaries)
    if left is None:
        return [OperatorInsertion(part, None, True) for part in parts_of(earlier, controlled=True)]
    adjoint = {word: coefficient.conjugate() for word, coefficient in left.items()}
    if _are_equal(adjoint, earlier):
        parts = list(parts_of(earlier, controlled=False))
        if len(parts) == 1:
            return [OperatorInsertion(parts[0], None, False)]
    pairs = product(parts_of(earlier, controlled=True), parts_of(adjoint, controlled=True))
    return [OperatorInsertion(right, other, True) for right, other in pairs]


def _are_equal(first: Operator, second: Operator) -> bool:
    rounding = 1e-15 * max(map(abs, first.values()), default=0)
    return all(abs(first.get(w, 0) - second.get(w, 0)) <= rounding for w in first | second)


def _parts(operator: Operator, controlled: bool, keeps_unitaries: bool) -> Iterator[_Part]:
    qubits = sorted({qubit for word in operator for qubit, _ in word})
    single = len(operator) == 1 and len(in_paulis(next(iter(operator)))) == 1
    if qubits and not single and len(qubits) <= _DILATED_QUBITS:
        yield _dilated(operator, qubits, controlled, keeps_unitaries)
        return
    paulis = collect((new, c * w) for word, c in operator.items() for new, w in in_paulis(word))
    for word, coefficient in paulis.items() or [((), 0j)]:
        circuit = QuantumCircuit(len(word) + controlled)
        for k, (_, letter) in enumerate(word):
            if controlled:
                getattr(circuit, "c" + letter.lower())(len(word), k)
            else:
                getattr(circuit, letter.lower())(k)
        yield _Part(circuit, [qubit for qubit, _ in word], coefficient, False)


def _dilated(
    operator: Operator, qubits: list[int], controlled: bool, keeps_unitaries: bool
) -> _Part:
    size = len(qubits)
    local = to_sparse(moved(operator, dict(zip(qubits, range(size)))), size)
    left, values, right = np.linalg.svd(SparsePauliOp.from_sparse_observable(local).to_matrix())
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
    return _Part(circuit, qubits, values[0], True)
