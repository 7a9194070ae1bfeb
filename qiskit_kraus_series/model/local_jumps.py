"""Writing a positive matrix of rates as jumps that each combine only a few of the operators.

The eigenvectors of a banded matrix spread over the whole system, so that Trotter steps could not
take them. But any vectors v with Σ v v† equal to the matrix give the same Lindblad equation.
Several such factorizations are tried, each is checked against the matrix, and the one with the
narrowest jumps is taken. None of them depends on how the operators are numbered.

A *factor* is an array ``[jump, operator]`` whose rows are those vectors.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_DIGITS = 13
"""Jumps that agree to this many digits differ only by rounding, and are made exactly equal."""
_NEWTON_STEPS = 60
"""Newton's method gains at least a bit in each step, even for a singular band, so this is ample."""


def local_factor(matrix: np.ndarray, rank: int, eps: float) -> np.ndarray | None:
    """Return a factor with far narrower jumps than the eigenvectors, or ``None`` if none is found.

    The ``matrix`` is positive, has this ``rank``, and does not fall into diagonal blocks. ``eps``
    is the relative rounding of its entries.
    """
    roots = np.sqrt(matrix.diagonal().real)
    rounding = np.outer(roots, roots) * max(16 * eps, 10.0**-_DIGITS)
    # The eigenvectors stay unless they are at least twice as dear.
    best, least = None, rank * len(matrix) ** 2
    for found in _factors(matrix, rounding):
        factor, distinct = _with_equal_jumps(found)
        widths = np.count_nonzero(factor, axis=1)
        # Equal jumps are synthesized only once, so each distinct one counts again.
        cost = np.sum(widths**2) + np.sum(widths[distinct] ** 2)
        # With fewer jumps than the rank, a very small rate would have been taken for rounding.
        is_better = cost < least and len(factor) >= rank
        if is_better and (np.abs(factor.T @ factor.conj() - matrix) <= 8 * rounding).all():
            best, least = factor, cost
    return best


def _factors(matrix: np.ndarray, rounding: np.ndarray) -> Iterator[np.ndarray]:
    """Yield trial factors. Each is right only for some matrices, which the caller checks."""
    yield _cholesky(matrix, rounding)
    for scales in _dominant_scalings(matrix, rounding):
        yield _pairs(matrix, scales, rounding)
    # The band's translates leave the ends of a chain. A uniform rate for each operator alone leaves
    # a matrix of low rank, where collective decay comes on top of individual decay.
    individual = np.sqrt(max(np.linalg.eigvalsh(matrix)[0], 0)) * np.eye(len(matrix))
    for first in (_translates(matrix), individual):
        if first.any():
            yield np.vstack([first, _cholesky(matrix - first.T @ first.conj(), rounding)])


def _cholesky(matrix: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return Cholesky's factor, with the sparsest column as each pivot. The matrix may be singular.

    Of equally sparse columns, the least correlated with the others goes first. That starts a chain
    at the end from which rounding errors shrink, and follows it even if no entry is quite zero.
    """
    rest, jumps = matrix.copy(), []
    links = np.abs(rest) > rounding
    while len(left := np.flatnonzero(rest.diagonal().real > rounding.diagonal())):
        counts = links[left].sum(axis=1)
        sparsest, diagonal = left[counts == counts.min()], rest.diagonal().real
        squares = np.abs(rest[np.ix_(sparsest, left)]) ** 2
        pivot = sparsest[np.argmin(squares @ (1 / diagonal[left]) / diagonal[sparsest])]
        jumps.append(np.where(links[pivot], rest[:, pivot], 0) / np.sqrt(diagonal[pivot]))
        own = np.flatnonzero(links[pivot])
        square = np.ix_(own, own)
        rest[square] -= np.outer(jumps[-1][own], jumps[-1][own].conj())
        rest[pivot] = rest[:, pivot] = 0
        links[square] = np.abs(rest[square]) > rounding[square]
    return np.reshape(jumps, (-1, len(matrix)))


def _dominant_scalings(matrix: np.ndarray, rounding: np.ndarray) -> Iterator[np.ndarray]:
    """Yield positive scales for the columns with which the matrix is diagonally dominant."""
    comparison = np.diag(2 * matrix.diagonal().real + rounding.diagonal()) - np.abs(matrix)
    if (comparison.sum(axis=1) >= 0).all():
        yield np.ones(len(matrix))
    elif np.linalg.eigvalsh(comparison)[0] > 0:
        scales = np.linalg.solve(comparison, np.sqrt(matrix.diagonal().real))
        if (scales > 0).all():
            yield scales


def _pairs(matrix: np.ndarray, scales: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return a jump for each off-diagonal entry, and single operators for the rest of the diagonal.

    This keeps the jumps of a ring or a lattice on its bonds, where Cholesky's factor fills in.
    """
    rows, cols = np.nonzero(np.triu(np.abs(matrix) > rounding, 1))
    entries, jumps = matrix[cols, rows], np.arange(len(rows))
    factor = np.zeros((len(rows), len(matrix)), dtype=complex)
    factor[jumps, rows] = np.sqrt(np.abs(entries) * scales[cols] / scales[rows])
    factor[jumps, cols] = entries / factor[jumps, rows]
    rest = matrix.diagonal().real - (np.abs(factor) ** 2).sum(axis=0)
    singles = np.diag(np.sqrt(np.abs(rest)))[rest > 4 * rounding.diagonal()]
    return np.vstack([factor, singles])


def _translates(matrix: np.ndarray) -> np.ndarray:
    """Return one jump at every place along a chain or ring, such that they give its middle row."""
    size, links = len(matrix), matrix != 0
    reach, order = int(links.sum(axis=1).max()) // 2, _along_the_band(links)
    if len(order) < size or 2 * reach + 1 >= size:
        return np.zeros((0, size))
    middle = order[size // 2 : size // 2 + reach + 1]
    jump = _spectral_factor(matrix[middle, middle[0]])
    windows = order[(np.arange(size)[:, None] + np.arange(reach + 1)) % size]
    windows = windows[links[windows[:, 0], windows[:, -1]]]
    factor = np.zeros((len(windows), size), dtype=complex)
    np.put_along_axis(factor, windows, jump, axis=1)
    return factor


def _along_the_band(links: np.ndarray) -> np.ndarray:
    """Return the indices in their order along a chain or ring. On other graphs it may end early."""
    order = [int(links.sum(axis=1).argmin())]
    while len(ahead := np.setdiff1d(np.flatnonzero(links[order[-1]]), order)):
        # The next site is the one whose neighbors are most nearly the same.
        order.append(int(ahead[(links[ahead] ^ links[order[-1]]).sum(axis=1).argmin()]))
    return np.array(order)


def _spectral_factor(band: np.ndarray) -> np.ndarray:
    """Return the vector whose autocorrelation is ``band``, by Wilson's use of Newton's method."""
    size = len(band)

    def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.correlate(first, second, "full")[size - 1 :].view(float)

    directions = np.eye(2 * size).view(complex)
    jump = np.sqrt(band[0].real) * directions[0]
    for _ in range(_NEWTON_STEPS):
        miss = band.view(float) - correlation(jump, jump)
        if np.abs(miss).max() < 10.0 ** -(_DIGITS + 2) * band[0].real:
            break
        slopes = [correlation(jump, own) + correlation(own, jump) for own in directions]
        jump = jump + np.linalg.lstsq(np.transpose(slopes), miss, rcond=None)[0].view(complex)
    return jump


def _with_equal_jumps(factor: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Make jumps equal that differ by rounding or a phase, and list the first of each kind."""
    factor = factor.astype(complex)
    first_of: dict[tuple[bytes, float], int] = {}
    for number, jump in enumerate(factor):
        own = np.flatnonzero(jump)
        jump *= np.abs(jump[own[0]]) / jump[own[0]]
        norm = np.linalg.norm(jump)
        key = (np.round(jump[own] / norm, _DIGITS) + 0).tobytes(), round(np.log(norm), _DIGITS)
        first = factor[first_of.setdefault(key, number)]
        jump[own] = first[first != 0]
    return factor, list(first_of.values())
