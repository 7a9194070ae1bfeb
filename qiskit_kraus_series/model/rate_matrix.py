"""Diagonalizing a Hermitian matrix of rates (a Kossakowski matrix) into independent jumps.

Rates may lie many orders of magnitude apart. An eigensolver rounds every eigenvalue by a share of
the largest, so it loses small rates and invents others. Elimination from the largest entry down
keeps the rounding of each entry, and so decides which rates there are. The jumps are made
orthogonal afterwards, where that loses nothing, or else local by ``local_jumps``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, SuperOp
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import limits
from ..exceptions import InputError
from .local_jumps import local_factor
from .numbers import SINGLE, fits_single
from .reading import is_qobj, matrix_if_small, qobj_matrix, read_array

_MARGIN = 4
"""An entry counts if it is this many times its estimated rounding error.

With less, rounding turns into spurious jumps; with more, small true rates are lost.
"""
_SPREAD = 1e6
"""The ratio of rates up to which an eigensolver is used. The least then keeps about ten digits."""
_ELIMINATION_WORK = 1e8
"""The rank times the entries, above which elimination is too slow and the eigensolver decides."""


class WeightedJump(NamedTuple):
    """A jump with its rate. ``vector`` holds its unit-norm coefficients in a set of operators."""

    rate: float
    vector: np.ndarray


def read_dense(value: Any, name: str) -> tuple[np.ndarray, float]:
    """Read a matrix of any type as a complex array, with the rounding of the type it came in."""
    value = matrix_if_small(value)
    if is_qobj(value):
        value = qobj_matrix(value)
    elif isinstance(value, (Operator, SuperOp)):
        value = value.data
    if sparse.issparse(value):
        entries = 8.0 * value.shape[0] * value.shape[-1]
        limits.check_table(entries, f"The {name}", "Give H and jumps with a rate each instead.")
        value = value.toarray()
    matrix, eps = read_array(value, name)
    return matrix.astype(complex), eps


def read_rate_matrix(rates: Any, count: int, prefer_local: bool = False) -> list[WeightedJump]:
    """Read a matrix of rates for ``count`` operators, as independent jumps that combine them.

    The jumps are its eigenvectors, unless ``prefer_local`` is set and far narrower ones exist.
    """
    if isinstance(rates, (Pauli, SparsePauliOp)) and 2**rates.num_qubits != count:
        raise InputError(
            f"rates is an operator on {rates.num_qubits} qubit(s), but there are {count} "
            "jump_operators. Give a number for each."
        )
    matrix, eps = read_dense(rates, "rates")
    if matrix.shape != (count, count):
        raise InputError(
            f"rates is a matrix of shape {matrix.shape}, but there are {count} jump_operators."
        )
    coarsest = max(eps, SINGLE) if fits_single(matrix) else eps
    roots = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.maximum(np.abs(matrix), np.outer(roots, roots))
    skew = np.abs(matrix - matrix.conj().T)
    excess = skew - np.maximum(1e-12 * sizes.max(initial=0), 16 * coarsest * sizes)
    if (excess > 0).any():
        i, j = np.unravel_index(excess.argmax(), skew.shape)
        raise InputError(
            f"rates is not Hermitian: rates[{i}][{j}] is {matrix[i, j]:g}, but rates[{j}][{i}] is "
            f"{matrix[j, i]:g}."
        )
    matrix = (matrix + matrix.conj().T) / 2
    jumps = independent_jumps(matrix, 2 * eps * sizes + skew, eps)
    if coarsest > eps and least_rate(jumps) < 0:
        coarse = independent_jumps(matrix, 2 * coarsest * sizes + skew, coarsest)
        if least_rate(coarse) >= 0:
            jumps, eps = coarse, coarsest
    return _local(matrix, jumps, eps) if prefer_local else orthogonal(jumps)


def _local(matrix: np.ndarray, jumps: list[WeightedJump], eps: float) -> list[WeightedJump]:
    """Rewrite the jumps of each positive diagonal block in narrow ones, or else orthogonal ones."""
    found = []
    for own in _blocks(sparse.csr_array(matrix != 0)):
        inside = [jump for jump in jumps if jump.vector[own].any()]
        block = matrix[np.ix_(own, own)]
        may_narrow = len(own) > 2 and least_rate(inside) > 0 and block.diagonal().real.min() > 0
        if not may_narrow or (factor := local_factor(block, len(inside), eps)) is None:
            found += orthogonal(inside)
            continue
        for row in factor:
            # The norm is taken without the zeros, so that equal jumps stay equal to the last bit.
            rate, entries = normalized(1.0, row[row != 0])
            vector = np.zeros(len(matrix), dtype=complex)
            vector[own[row != 0]] = entries
            found.append(WeightedJump(rate, vector))
    return found


def least_rate(jumps: list[WeightedJump]) -> float:
    return min((jump.rate for jump in jumps), default=0.0)


def independent_jumps(matrix: np.ndarray, noise: np.ndarray, eps: float) -> list[WeightedJump]:
    """Find jumps whose Σ rate·vv† is the matrix, up to the rounding ``noise`` of each entry.

    No jump mixes two diagonal blocks of the matrix, and as many rates are negative as eigenvalues
    are. ``eps`` is the relative rounding of the input.
    """
    found = []
    for own in _blocks(sparse.csr_array(matrix != 0)):
        block, block_noise = matrix[np.ix_(own, own)], noise[np.ix_(own, own)]
        values, vectors = np.linalg.eigh(block)
        floor = 8 * len(own) * eps * np.abs(values).max()
        clear = np.abs(values) > floor + _MARGIN * block_noise.sum(axis=1).max()
        if clear.sum() * block.size > _ELIMINATION_WORK:
            jumps = [
                WeightedJump(float(rate), v) for rate, v in zip(values[clear], vectors.T[clear])
            ]
        else:
            jumps = _without_residue(_eliminate(block, block_noise), floor)
        for rate, vector in jumps:
            whole = np.zeros(len(matrix), dtype=complex)
            whole[own] = vector
            found.append(WeightedJump(rate, whole))
    return found


def _blocks(links: Any) -> list[np.ndarray]:
    """The sets of indices that a symmetric pattern joins, without its empty rows."""
    labels = connected_components(links, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[links.nonzero()[0]])]


def _eliminate(matrix: np.ndarray, noise: np.ndarray) -> list[WeightedJump]:
    """Factorize by Bunch and Parlett's pivoted LDL†, until only rounding errors are left."""
    rest, grown = matrix.copy(), noise.copy()
    jumps = []
    while (sizes := np.where(np.abs(rest) > _MARGIN * grown, np.abs(rest), 0)).any():
        pivots = [int(sizes.diagonal().argmax())]
        if sizes.diagonal().max() < sizes.max() / 2:
            pivots = [int(k) for k in np.unravel_index(sizes.argmax(), sizes.shape)]
        columns = np.where(np.abs(rest[:, pivots]) > grown[:, pivots], rest[:, pivots], 0)
        values, turns = np.linalg.eigh(columns[pivots])
        for value, turn in zip(values, turns.T):
            vector = columns @ turn / value
            rest -= value * np.outer(vector, vector.conj())
            weights = np.abs(vector)
            carried = np.outer(weights, noise[pivots].max(axis=0))
            carried += np.outer(weights, weights) * noise[np.ix_(pivots, pivots)].max() / 2
            grown = np.hypot(grown, carried + carried.T)
            jumps.append(normalized(value, vector))
        rest[pivots, :] = 0
        rest[:, pivots] = 0
        rest = (rest + rest.conj().T) / 2
    return jumps


def _without_residue(jumps: list[WeightedJump], floor: float) -> list[WeightedJump]:
    """Drop the jumps that are rounding errors of a change of basis, all below ``floor``.

    Such errors leave small rates of both signs, so the negative ones show how large they are.
    """
    residue = max((-jump.rate for jump in jumps if -floor <= jump.rate < 0), default=0.0)
    return [jump for jump in jumps if abs(jump.rate) > min(floor, _MARGIN * residue)]


def normalized(rate: float, vector: np.ndarray) -> WeightedJump:
    """The jump with its vector scaled to unit norm, and the scale taken into the rate."""
    norm = np.linalg.norm(vector)
    return WeightedJump(
        float(rate * norm**2), np.where(np.abs(vector) > 1e-14 * norm, vector / norm, 0)
    )


def orthogonal(jumps: list[WeightedJump]) -> list[WeightedJump]:
    """Rewrite the dissipator in orthogonal jumps, except where that would lose a small rate."""
    if not jumps:
        return []
    vectors = np.array([jump.vector for jump in jumps])
    rates = np.array([jump.rate for jump in jumps])
    support = sparse.csr_array((vectors != 0).astype(float))
    found = []
    for own in _blocks(support @ support.T):
        used = np.flatnonzero(vectors[own].any(axis=0))
        basis, factors = np.linalg.qr(vectors[np.ix_(own, used)].T)
        values, turns = np.linalg.eigh((factors * rates[own]) @ factors.conj().T)
        if len(own) == 1 or np.abs(values).max() > _SPREAD * np.abs(values).min():
            found += [jumps[n] for n in own]
            continue
        for value, turn in zip(values, turns.T):
            whole = np.zeros(vectors.shape[1], dtype=complex)
            whole[used] = basis @ turn
            found.append(normalized(value, whole))
    return found
