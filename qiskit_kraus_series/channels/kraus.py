"""Kraus operators from a superoperator or a Choi matrix, and the diamond norm that they bound.

The Choi matrix of ρ → Σ KρK† is Σ v v†, where v is K stacked by rows. As a *Choi tensor* it has
the axes (output, input, output, input). Unless a function says otherwise, it takes any leading
axes, such as time, and keeps them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from .truncation import NEGLIGIBLE


def choi_tensor(superoperator: np.ndarray) -> np.ndarray:
    """The Choi tensor of a matrix that acts on ρ stacked by rows."""
    dim = math.isqrt(superoperator.shape[-1])
    return superoperator.reshape(*superoperator.shape[:-2], dim, dim, dim, dim).swapaxes(-3, -2)


def signed_kraus_operators(choi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights w and orthonormal operators K such that a Choi tensor's map is ρ → Σ w KρK†.

    The map must keep ρ Hermitian, but need not be positive. The weights rise along their last
    axis, and the operators have the axes (..., term, output, input).
    """
    *leading, outputs, inputs = choi.shape[:-2]
    matrix = choi.reshape(*leading, outputs * inputs, -1)
    weights, vectors = np.linalg.eigh((matrix + matrix.conj().swapaxes(-1, -2)) / 2)
    return weights, vectors.swapaxes(-1, -2).reshape(*leading, -1, outputs, inputs)


def kraus_sum(weights: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Σ w K†K over the terms, which is the identity for a map that keeps the trace."""
    shape = *operators.shape[:-3], -1, operators.shape[-1]
    weighted = (weights[..., None, None] * operators).reshape(shape)
    return operators.reshape(shape).conj().swapaxes(-1, -2) @ weighted


def kraus_norm(weights: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """‖Σ |w| K†K‖, which bounds the diamond norm of ρ → Σ w KρK†, and equals it if no w < 0."""
    return np.abs(np.linalg.eigvalsh(kraus_sum(np.abs(weights), operators))).max(axis=-1)


def diamond_norm_bound(choi: np.ndarray) -> float:
    """An upper bound on the largest diamond norm among the maps with these Choi tensors."""
    return float(kraus_norm(*signed_kraus_operators(choi)).max())


def factor_choi(choi: np.ndarray) -> np.ndarray:
    """The fewest vectors v whose Σ v v† is the positive part of a Choi matrix, or of a block of it.

    ``choi`` has the axes (time, row, column), and only its lower triangle is read. The result has
    the axes (term, time, row), with the heaviest term first.
    """
    if np.abs(choi.imag).max() < NEGLIGIBLE:
        choi = choi.real
    values, vectors = np.linalg.eigh(choi)
    values = np.where(values > NEGLIGIBLE * np.abs(values).max(axis=1, keepdims=True), values, 0)
    rank = max(int((values > 0).sum(axis=1).max()), 1)
    return (vectors * np.sqrt(values)[:, None]).transpose(2, 0, 1)[: -rank - 1 : -1]


def pivoted_choi_factor(choi: np.ndarray, floor: float) -> np.ndarray:
    """Vectors v[term, row] whose Σ v v† is one positive Choi matrix, by pivoted Cholesky.

    It stops once no diagonal entry of the remainder is above ``floor``. It gives a few more terms
    than :func:`factor_choi` in far less time, and it too reads only the lower triangle.
    """
    if choi.diagonal().real.max() <= floor:
        return np.zeros((0, len(choi)), dtype=complex)
    (decompose,) = get_lapack_funcs(("pstrf",), (choi,))
    # The transpose is in LAPACK's order, and its upper factor has the vectors as rows.
    factor, pivots, rank, _ = decompose(choi.T, tol=floor, lower=0)
    return np.triu(factor[:rank])[:, np.argsort(pivots)].astype(complex)
