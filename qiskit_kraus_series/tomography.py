"""Density matrices from the expectation values of all Pauli strings."""

from __future__ import annotations

import numpy as np
from qiskit.quantum_info import DensityMatrix, PauliList, SparsePauliOp, pauli_basis

from . import limits
from .exceptions import InputError, KrausSeriesError
from .systems.padding import padded_levels, total_qubits


def tomography_basis(num_qubits: int) -> PauliList:
    if num_qubits > limits.TOMOGRAPHY_QUBITS:
        raise KrausSeriesError(
            f"Tomography of {num_qubits} qubits needs 4^{num_qubits} observables; the limit is "
            f"{limits.TOMOGRAPHY_QUBITS} qubits. Pass the observables that you need."
        )
    return pauli_basis(num_qubits)


def density_matrices(evs: np.ndarray, dims: tuple[int, ...], noisy: bool) -> list[DensityMatrix]:
    """A state on the unpadded levels for each column of values, made physical if ``noisy``."""
    size, levels = total_qubits(dims), padded_levels(dims)
    basis = tomography_basis(size)
    states = []
    for column in evs.T:
        padded = SparsePauliOp(basis, column / 2**size).to_matrix()
        matrix = padded[np.ix_(levels, levels)]
        if noisy:
            matrix = nearest_state(matrix)
        elif np.trace(padded).real - np.trace(matrix).real > 1e-3:
            raise InputError(f"state populates basis states outside the system's dims {dims}.")
        states.append(DensityMatrix(matrix, dims=dims[::-1]))
    return states


def nearest_state(matrix: np.ndarray) -> np.ndarray:
    """The closest density matrix in the Frobenius norm (Smolin et al., arXiv:1106.5458)."""
    values, vectors = np.linalg.eigh(matrix)
    shift = np.max((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1))
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T
