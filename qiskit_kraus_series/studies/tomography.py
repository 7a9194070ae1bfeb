"""State tomography: density matrices from the expectation values of all Pauli strings."""

from __future__ import annotations

import math

import numpy as np
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, pauli_basis

from .. import limits
from ..exceptions import InputError, KrausSeriesError
from ..model.sites import qubits_for


def check_tomography(num_qubits: int, dims: tuple[int, ...], num_times: int) -> None:
    """Refuse state tomography that needs too many observables, or too much RAM for the states."""
    if num_qubits > limits.TOMOGRAPHY_QUBITS:
        raise KrausSeriesError(
            f"Tomography of {num_qubits} qubits needs 4^{num_qubits} observables; the limit is "
            f"{limits.TOMOGRAPHY_QUBITS} qubits. Pass the observables that you need."
        )
    entries = 2.0 * min(math.prod(dims), 2**64) ** 2 * num_times
    limits.check_table(
        entries, "The states", "Pass the observables that you need.", times=num_times
    )


def density_matrices(
    evs: np.ndarray, places: np.ndarray, dims: tuple[int, ...], noisy: bool
) -> list[DensityMatrix]:
    """Return the density matrix at each time, given ``evs[Pauli string, time]``.

    The user's level n was measured as basis state ``places[n]``, or cannot be reached if that is
    -1. If the values are ``noisy``, each matrix is replaced by the nearest physical state.
    """
    num_qubits = qubits_for(len(evs)) // 2
    levels = np.flatnonzero(places >= 0)
    basis, states = pauli_basis(num_qubits), []
    for column in evs.T:
        padded = SparsePauliOp(basis, column / 2**num_qubits).to_matrix()
        reached = padded[np.ix_(places[levels], places[levels])]
        if noisy:
            reached = nearest_state(reached)
        elif np.trace(padded).real - np.trace(reached).real > 1e-3:
            raise InputError(f"state populates basis states outside the system's dims {dims}.")
        matrix = np.zeros((len(places),) * 2, dtype=complex)
        matrix[np.ix_(levels, levels)] = reached
        states.append(DensityMatrix(matrix, dims=dims[::-1]))
    return states


def nearest_state(matrix: np.ndarray) -> np.ndarray:
    """Return the closest density matrix in the Frobenius norm (Smolin et al., arXiv:1106.5458)."""
    values, vectors = np.linalg.eigh(matrix)
    shift = np.max((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1))
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T
