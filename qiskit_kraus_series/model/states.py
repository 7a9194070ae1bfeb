"""Reading kets and density matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from scipy import sparse

from .. import limits
from ..exceptions import InputError, KrausSeriesError, warn_caller
from .reading import check_tensor_order, is_qobj, matrix_if_small, read_array, read_pauli_sum
from .sites import padded_levels, total_qubits

_SLACK = 1e-6
"""A state that misses being one by this little is repaired silently. Single precision passes."""
_REPAIRABLE = 0.0101
"""A state that misses by up to 1%, by truncation or a solver's error, is repaired with a warning.
"""


def state_array(state: Any) -> np.ndarray:
    """Read a ket or a density matrix of any supported type as a complex array."""
    if isinstance(state, (Statevector, DensityMatrix)):
        state = state.data
    elif is_qobj(state):
        state = state.full()
    elif sparse.issparse(state):
        state = state.toarray()
    return read_array(matrix_if_small(state), "state")[0].astype(complex)


def read_state(state: Any, dims: tuple[int, ...]) -> np.ndarray:
    """Read an initial state as a matrix A with ρ = A A†.

    Its axes are (basis state of the qubits, eigenvector of ρ), so a ket has one column.
    """
    size, levels = total_qubits(dims), math.prod(dims)
    if size > limits.OPERATOR_QUBITS:
        raise KrausSeriesError(
            f"state is an array on {size} qubits; the limit is {limits.OPERATOR_QUBITS}. "
            "Give a label or a circuit."
        )
    check_tensor_order(state, dims, "state")
    if isinstance(state, (Pauli, SparsePauliOp)):
        _check_pauli_sum(state, size)
        state = state.to_matrix()
    array = state_array(state)
    dim = len(array) if array.ndim else 0
    if dim not in (levels, 2**size) or array.shape not in ((dim,), (dim, 1), (dim, dim)):
        raise InputError(
            f"state has shape {array.shape}, but the system has {levels} levels: give a ket of "
            f"that length or a {levels}x{levels} density matrix."
        )
    given = float(array.trace().real if array.size > dim else np.linalg.norm(array) ** 2)
    _repair(abs(given - 1), f"is not normalized: its trace or squared norm is {given:.8g}")
    columns = _factor(array, size) if array.size > dim else array.reshape(dim, 1)
    trace = float(np.linalg.norm(columns) ** 2)
    used = padded_levels(dims)
    padded = np.zeros((2**size, columns.shape[1]), dtype=complex)
    padded[used] = columns if dim == levels else columns[used]
    if np.linalg.norm(padded) ** 2 < trace - _SLACK:
        raise InputError(f"state populates basis states outside the system's dims {dims}.")
    return padded / np.linalg.norm(padded)


def _check_pauli_sum(state: Pauli | SparsePauliOp, num_qubits: int) -> None:
    """Refuse what the coefficients already show to be no density matrix, before it is dense."""
    if state.num_qubits != num_qubits:
        raise InputError(
            f"state is on {state.num_qubits} qubit(s), but the system has {num_qubits}."
        )
    terms = read_pauli_sum(state, "state").terms
    # Tr(ρP) for each Pauli string P. The identity's is the trace.
    values = 2.0**num_qubits * np.array([terms.get((0, 0), 0), *terms.values()])
    purity = np.sum(np.abs(values[1:]) ** 2) / 2**num_qubits
    # For the largest entry of ρ − ρ†, this is a bound from below.
    skew = 2 * np.abs(values.imag).max() / 4**num_qubits
    if max(abs(values[0].real - 1), np.sqrt(purity) - 1 - 2 * _REPAIRABLE, skew) > _REPAIRABLE:
        raise InputError(
            f"state is a {type(state).__name__} of trace {values[0].real:.8g} that is no density "
            "matrix. Give a ket, a density matrix, a label or a circuit."
        )


def _repair(miss: float, fault: str) -> None:
    """Refuse a state with this fault, or warn that it is repaired, by how large the miss is."""
    if miss > _REPAIRABLE:
        raise InputError(f"state {fault}.")
    if miss > _SLACK:
        warn_caller(f"state {fault}. It misses by only {miss:.2g}, and was repaired.")


def _factor(matrix: np.ndarray, num_qubits: int) -> np.ndarray:
    """Check a density matrix, and return its eigenvectors times the roots of their weights."""
    skew = float(np.abs(matrix - matrix.conj().T).max())
    _repair(skew, "is not Hermitian, so it is no density matrix")
    matrix = (matrix + matrix.conj().T) / 2
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        values, vectors = matrix.diagonal().real, np.eye(len(matrix))
    else:
        values, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
    _repair(
        -values[values < 0].sum() if values.min() < -_SLACK else 0.0,
        f"has the negative eigenvalue {values.min():.3g}, so it is no density matrix",
    )
    keep = values > 1e-13
    if keep.sum() > 1 and num_qubits > limits.MIXED_QUBITS:
        raise KrausSeriesError(
            f"state is mixed on {num_qubits} qubits; the limit is {limits.MIXED_QUBITS}. "
            "Simulate its eigenvectors one by one and average the results."
        )
    return vectors[:, keep] * np.sqrt(values[keep])
