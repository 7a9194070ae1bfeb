"""Which entries of a block's density matrix can be nonzero, at the start and during an evolution.

A *pattern* is a Boolean matrix that marks such entries. Only patterns are computed here, so that
circuits need cover no other entries. The values of the state are never evolved.
"""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Statevector
from scipy.cluster.hierarchy import DisjointSet

from .. import limits
from ..model.blocks import Block
from ..model.numbers import SOLVER_ROUNDING
from ..model.sites import gather
from ..model.structure.charge import pattern_of, waiting_pattern
from .exact_gates import each_by_matrix


def occupied_entries(
    state: QuantumCircuit | np.ndarray, qubits: tuple[int, ...]
) -> np.ndarray | None:
    """The pattern of a state on these qubits, or ``None`` if it is too costly to find.

    The state is a circuit that prepares it, or a matrix A with ρ = AA†.
    """
    if isinstance(state, np.ndarray):
        return _entries_on(state @ state.conj().T, qubits)
    circuit, wires = _connected_part(state, qubits)
    own = tuple(wires.index(qubit) for qubit in qubits)
    if all(isinstance(item.operation, Gate) for item in circuit.data):
        if len(wires) > limits.OPERATOR_QUBITS:
            return None
        return occupied_entries(Statevector(each_by_matrix(circuit)).data[:, None], own)
    if len(wires) > limits.MIXED_QUBITS:
        return None
    try:
        return _entries_on(DensityMatrix(circuit).data, own)
    except QiskitError:
        return None


def linked_entries(block: Block, pattern: np.ndarray, *, backward: bool) -> np.ndarray:
    """The pattern that a block's evolution can fill, starting from the given one.

    With ``backward``, it is the pattern from which the evolution can fill the given one.
    """
    matrices = block.matrices
    no_jump = waiting_pattern(matrices.hamiltonian, matrices.jumps)
    jumps = [pattern_of(jump).T if backward else pattern_of(jump) for jump in matrices.jumps]
    while True:
        reached = no_jump @ pattern + pattern @ no_jump + sum(j @ pattern @ j.T for j in jumps)
        grown = pattern | (reached > 0)
        if np.array_equal(grown, pattern):
            return pattern
        pattern = grown


def _entries_on(matrix: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray:
    """The pattern on some qubits that the nonzero entries of a larger matrix project to.

    This is no partial trace, since an observable may read a coherence jointly with other qubits.
    """
    rows, cols = np.nonzero(np.abs(matrix) > SOLVER_ROUNDING)
    pattern = np.zeros((2 ** len(qubits),) * 2, dtype=bool)
    pattern[gather(rows, qubits), gather(cols, qubits)] = True
    return pattern


def _connected_part(
    circuit: QuantumCircuit, qubits: tuple[int, ...]
) -> tuple[QuantumCircuit, list[int]]:
    """The part of a circuit that gates connect to these qubits, and the wires that it acts on."""
    statements = [
        (item.operation, [circuit.find_bit(qubit).index for qubit in item.qubits])
        for item in circuit.data
        if item.name != "barrier" and item.qubits
    ]
    joined = DisjointSet(range(circuit.num_qubits))
    for group in [list(qubits), *(own for _, own in statements)]:
        for wire in group:
            joined.merge(group[0], wire)
    wires = sorted(joined.subset(qubits[0]))
    part = QuantumCircuit(len(wires))
    for operation, own in statements:
        if own[0] in wires:
            part.append(operation, [wires.index(wire) for wire in own])
    return part, wires
