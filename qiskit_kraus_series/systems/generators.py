"""Generators that are not given as jumps with a rate each, brought to that form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import SuperOp
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import limits
from ..exceptions import InputError
from .numbers import EPS
from .reading import is_qobj, qobj_matrix, read_array


def eigenvectors(matrix: np.ndarray, floor: float) -> list[tuple[float, np.ndarray]]:
    """The eigenvalues above the floor in size, with vectors that mix no separate blocks."""
    labels, found = connected_components(sparse.csr_array(matrix != 0), directed=False)[1], []
    for label in np.unique(labels[matrix.any(axis=0)]):
        (own,) = np.nonzero(labels == label)
        values, vectors = np.linalg.eigh(matrix[np.ix_(own, own)])
        least = max(floor, 8 * len(own) * EPS * np.abs(values).max())
        for value, vector in zip(values, vectors.T):
            if abs(value) > least:
                found.append((float(value), np.zeros(len(matrix), dtype=complex)))
                found[-1][1][own] = vector * (np.abs(vector) > 1e-14)
    return found


def read_rate_matrix(rates: Any, count: int) -> list[tuple[float, np.ndarray]]:
    """The rates of independent jumps, and each of those as a combination of the given ones."""
    matrix = read_array(rates, "rates")[0]
    if matrix.shape != (count, count):
        raise InputError(
            f"rates is a matrix of shape {matrix.shape}, but there are {count} jump_operators."
        )
    skew = np.abs(matrix - matrix.conj().T)
    if skew.max() > 1e-12 * np.abs(matrix).max():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"rates is not Hermitian: rates[{i}][{j}] is {matrix[i, j]:g}, but rates[{j}][{i}] is "
            f"{matrix[j, i]:g}."
        )
    return eigenvectors(matrix, 0.0)


class Equation(NamedTuple):
    """A generator as the arguments of a :class:`.LindbladSystem`."""

    hamiltonian: Any
    jumps: list[Any]
    rates: list[Any]
    dims: Any
    may_be_negative: bool


def read_generator(value: Any, allow_negative_rates: bool) -> Equation:
    hamiltonian, pairs, dims = _read_liouvillian(value)
    rates = [rate for rate, _ in pairs]
    if min(rates, default=0) < 0 and not allow_negative_rates:
        raise InputError(
            "superoperator is not of Lindblad's form: it has the negative rate "
            f"{min(rates):g}. If that is meant, pass allow_negative_rates=True."
        )
    return Equation(hamiltonian, [jump for _, jump in pairs], rates, dims, True)


def _read_liouvillian(value: Any) -> tuple[np.ndarray, list[tuple[float, np.ndarray]], Any]:
    """H, the (rate, jump) pairs, and any dims that the superoperator states."""
    dims = None
    if (callable(value) and not is_qobj(value) and not isinstance(value, SuperOp)) or getattr(
        value, "superrep", "super"
    ) not in ("super", None):
        raise InputError(
            "superoperator must be a constant generator that acts on ρ stacked by columns."
        )
    if is_qobj(value):
        dims, value = np.ravel(value.dims[0][0]).tolist(), qobj_matrix(value)
    elif isinstance(value, SuperOp):
        dims, value = value.input_dims()[::-1], value.data
    if sparse.issparse(value):
        limits.check_table(
            8.0 * math.prod(value.shape), "The superoperator", "Give H and jumps instead."
        )
        value = value.toarray()
    matrix, eps = read_array(value, "superoperator")
    dim = math.isqrt(len(matrix)) if matrix.ndim else 0
    if matrix.shape != (dim**2, dim**2) or dim < 2:
        raise InputError(
            f"superoperator must be d² by d² for d levels, but has shape {matrix.shape}."
        )
    size = float(np.abs(matrix).max()) or 1.0
    noise, identity = 8 * dim * eps * size, np.eye(dim).ravel() / np.sqrt(dim)
    # By ((row after, row before), (column after, column before)).
    choi = matrix.reshape((dim,) * 4).transpose(1, 3, 0, 2).reshape(dim**2, -1).astype(complex)
    for miss, fault in (
        (identity @ matrix, "keep the trace"),
        (choi - choi.conj().T, "keep ρ Hermitian"),
    ):
        if np.abs(miss).max() > 64 * noise:
            raise InputError(
                f"superoperator does not {fault}: it misses by {np.abs(miss).max() / size:.2g} of "
                "its largest entry. Give the generator, not a channel, on ρ stacked by columns."
            )
    # What acts from one side alone lies along the identity; the rest is the matrix of rates.
    side = choi @ identity
    side -= identity * (identity @ side) / 2
    choi -= np.outer(side, identity) + np.outer(identity, side.conj())
    choi[np.abs(choi) <= noise] = 0
    side = side.reshape(dim, dim) / np.sqrt(dim)
    hamiltonian = 0.5j * (side - side.conj().T)
    jumps = [(rate, vector.reshape(dim, dim)) for rate, vector in eigenvectors(choi, dim * noise)]
    return (
        hamiltonian * (np.abs(hamiltonian) > noise / dim),
        jumps,
        dims if dims and math.prod(dims) == dim else None,
    )
