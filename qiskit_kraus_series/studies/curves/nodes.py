"""A few rows of a table, of which all its rows are combinations with small weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr, solve, solve_triangular

FITTED, CHECKED = 2, 4
"""The random operators that the weights are fitted to, and those that they are checked on."""
SAFETY = 3
"""The factor on an error that random operators show."""
_SPARE = 8
"""The columns beyond its rank that a random mix of a table needs to show it."""
_LARGEST_WEIGHT = 1.05
_SWAP_WORK = 10**8


def column_bases(table: np.ndarray, tolerances: list[float], most: int) -> Iterator[np.ndarray]:
    """For each tolerance, the fewest orthonormal columns that leave no more of any row.

    It ends where those would be more than ``most``.
    """
    rng, width, last = np.random.default_rng(1), 64, 0
    left, tails = _decomposed(table, width, rng)
    for tolerance in tolerances:
        while True:
            rank = max(int((tails > tolerance).sum()), 1)
            if rank > most:
                return
            if rank + _SPARE <= width or 1.5 * width >= table.shape[1]:
                break
            width = min(3 * width, most + _SPARE + 1)
            left, tails = _decomposed(table, width, rng)
        if rank > last:
            yield left[:, :rank]
        last = rank


def _decomposed(
    table: np.ndarray, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Singular vectors, and the most that those from each one on hold of any row."""
    if 1.5 * width < table.shape[1]:
        mixer = rng.normal(size=(table.shape[1], width)) / np.sqrt(width)
        table = table @ mixer
    left, sizes, _ = np.linalg.svd(table, full_matrices=False)
    squares = np.abs(left[:, ::-1] * sizes[::-1]) ** 2
    return left, np.sqrt(squares.cumsum(axis=1).max(axis=0))[::-1]


def pivots(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising numbers of as many rows as there are columns, and weights by (row, pivot).

    A pivoted QR chooses them, and swaps then raise their volume until no weight is well above 1.
    """
    rank = basis.shape[1]
    triangle, order = qr(basis.T, mode="r", pivoting=True, check_finite=False)
    weights = np.empty_like(basis)
    weights[order] = solve_triangular(triangle[:, :rank], triangle, check_finite=False).T
    chosen = order[:rank].copy()
    for _ in range(min(4 * rank, _SWAP_WORK // weights.size)):
        row, column = divmod(int(np.abs(weights).argmax()), rank)
        if abs(weights[row, column]) <= _LARGEST_WEIGHT:
            break
        change = weights[row] - (np.arange(rank) == column)
        weights -= np.outer(weights[:, column] / weights[row, column], change)
        chosen[column] = row
    weights[chosen] = np.eye(rank)
    order = np.argsort(chosen)
    return chosen[order], weights[:, order]


def fewest_shots(basis: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """More rows than ``chosen``, and weights that fit them by least squares.

    The best design takes the shots of as many rows as the basis has columns (Kiefer and Wolfowitz,
    1960). Each round moves shots to the row with the largest variance from the one with the least.
    """
    count, rank = basis.shape
    shares = np.zeros(count)
    shares[chosen] = 1 / rank
    for _ in range(min(40 * rank, 10 * _SWAP_WORK // (basis.size * rank))):
        (used,) = np.nonzero(shares)
        information = basis[used].T @ (shares[used, None] * basis[used])
        solved = solve(information, basis.T, assume_a="pos", check_finite=False)
        variances = np.einsum("ij,ji->i", basis, solved)
        worst, best = variances.argmax(), used[variances[used].argmin()]
        if variances[worst] < 1.02 * rank:
            break
        overlap = basis[worst] @ solved[:, best]
        curvature = max(variances[worst] * variances[best] - overlap**2, 1e-12)
        moved = min((variances[worst] - variances[best]) / (2 * curvature), shares[best])
        shares[worst] += moved
        shares[best] -= moved
    (used,) = np.nonzero(shares > 0.02 / rank)
    roots = np.sqrt(shares[used])
    return used, basis @ np.linalg.pinv(roots[:, None] * basis[used]) * roots
