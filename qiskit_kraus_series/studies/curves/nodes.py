"""Choosing a few rows of a table, the *nodes*, of which all rows are sums with small weights.

This is an interpolative decomposition. A row stands for a time, and holds the images of some
operators under the channel at that time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr, solve, solve_triangular

FITTED, CHECKED = 2, 4
"""How many random operators the weights are fitted to, and how many others they are checked on."""
_SAFETY = 3
"""The factor on the error that the random operators show, since so few may underestimate it."""
_OVERSAMPLING = 8
"""The columns that a random projection needs beyond a table's rank, to reveal that rank."""
_LARGEST_WEIGHT = 1.05
"""The weight below which rows are no longer swapped. At 1, the swaps could go on for long."""
_SWAP_WORK = 10**8
"""The arithmetic operations that improving a choice of nodes may take. Any choice is valid."""


def split_probes(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the images of random operators, along the last axis, into those to fit and to check.

    Each part is scaled so that its norm estimates the Frobenius norm of the map, and the second
    has the safety factor too.
    """
    fitted, checked = images[..., :-CHECKED], images[..., -CHECKED:]
    return fitted / np.sqrt(fitted.shape[-1]), checked * (_SAFETY / np.sqrt(CHECKED))


def column_bases(table: np.ndarray, tolerances: list[float], max_rank: int) -> Iterator[np.ndarray]:
    """Yield for each tolerance the fewest orthonormal columns that fit every row to within it.

    The tolerances fall. A basis that is no larger than the one before is skipped, and the sequence
    ends where the rank would pass ``max_rank``.
    """
    rng, width, last = np.random.default_rng(1), 64, 0
    left, tails = _randomized_svd(table, width, rng)
    for tolerance in tolerances:
        while True:
            rank = max(int((tails > tolerance).sum()), 1)
            if rank > max_rank:
                return
            if rank + _OVERSAMPLING <= width or 1.5 * width >= table.shape[1]:
                break
            width = min(3 * width, max_rank + _OVERSAMPLING + 1)
            left, tails = _randomized_svd(table, width, rng)
        if rank > last:
            yield left[:, :rank]
        last = rank


def _randomized_svd(
    table: np.ndarray, width: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the left singular vectors, and for each the largest error of a row if cut before it.

    A table much wider than ``width`` is first projected at random onto that many columns.
    """
    if 1.5 * width < table.shape[1]:
        projection = rng.normal(size=(table.shape[1], width)) / np.sqrt(width)
        table = table @ projection
    left, sizes, _ = np.linalg.svd(table, full_matrices=False)
    squares = np.abs(left[:, ::-1] * sizes[::-1]) ** 2
    return left, np.sqrt(squares.cumsum(axis=1).max(axis=0))[::-1]


def pivots(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return as many nodes as the basis has columns, in rising order, and weights by (row, node).

    A pivoted QR chooses the nodes. Swaps then raise their volume until no weight is well above 1,
    so that the weights magnify errors little.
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
    """Return more nodes than ``chosen`` with least-squares weights, which need fewer shots in all.

    An optimal design takes the shots of as many rows as the basis has columns (Kiefer and
    Wolfowitz, 1960). Each round moves shots from the node with the least variance to the row with
    the largest.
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
        # The optimal design has a largest variance of exactly ``rank``.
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
