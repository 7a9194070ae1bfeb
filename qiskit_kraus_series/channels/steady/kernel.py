"""The kernel of a Liouvillian, in enough digits to tell a slow rate from a conservation law.

A rate may lie hundreds of digits below the entries that make it, and a symmetry may hold only to
the rounding of the input. So Gaussian elimination runs on the input side by side with copies that
are perturbed by a little more than rounding. A true rate is the same in all of them, however small.
What rounding leaves of a symmetry differs from copy to copy, and counts as zero.

That serves up to about 12 coupled levels. Past them, a case that needs it is refused.
"""

from __future__ import annotations

from decimal import Context, Decimal, localcontext

import numpy as np

from ... import limits
from ...exceptions import KrausSeriesError
from ..liouvillian import Sector, from_real_numbers

_COPIES = 2
"""The number of perturbed copies. One alone could agree with the input by chance, and each costs a
whole elimination."""
_PERTURBATION = 16
"""How far a copy is perturbed, in units of the input's rounding. It must exceed the few roundings
in the user's own arithmetic, and a rate whose amplitude is below it counts as zero."""
_CERTAIN, _AMBIGUOUS = 100, 3
"""An entry is nonzero if it is the first of these times its spread over the copies, and zero if it
is below the second. Between them the limit is refused, so a wider gap refuses more and errs
less."""
_SPARE_DIGITS = 40
"""The last digits of the arithmetic, which are left to the rounding of the elimination itself."""

_decimals = np.frompyfunc(Decimal, 1, 1)


def _unresolved_rate(limit_met: str = "") -> KrausSeriesError:
    """The refusal of a rate that cannot be told from zero. ``limit_met`` is a further sentence."""
    return KrausSeriesError(
        "The limit t → ∞ cannot be told from rounding: a rate is too slow beside the fastest to "
        f"say whether it is zero. {limit_met}Use a long finite time, which is computed in more "
        "digits."
    )


def too_large(sector: Sector) -> KrausSeriesError:
    """The refusal of a sector that needs more digits, but is too large to be solved in them."""
    return _unresolved_rate(
        f"Telling it takes {_unknowns(sector):,} unknowns; the limit is {limits.STEADY_UNKNOWNS}. "
    )


def is_small(sector: Sector) -> bool:
    """Whether :func:`projector` can take the sector."""
    return _unknowns(sector) <= limits.STEADY_UNKNOWNS


def _unknowns(sector: Sector) -> int:
    copies = 2 if sector.mirror() is None else 1
    return copies * len(sector.rows)


def projector(sector: Sector) -> np.ndarray:
    """The projector on the Liouvillian's kernel in this sector, along its other eigenvectors."""
    sector = _on_own_levels(sector)
    random = np.random.default_rng(0)
    copies = [sector, *(_perturbed(sector, random) for _ in range(_COPIES))]
    scales = np.abs([sector.hamiltonian, *(jump**2 for jump in sector.jumps)])
    digits = _digits(scales[scales > 0], len(sector.hamiltonian))
    with localcontext(Context(prec=digits)):
        matrices = np.array([_real_generator(copy) for copy in copies])
        floor = Decimal(scales.max()).scaleb(_SPARE_DIGITS - digits)
        rank, rows, cols = _eliminate(matrices, floor)
        found, *others = (_from_factors(matrix, rank, rows, cols) for matrix in matrices)
    if not np.abs(others - found).max() <= max(1e-6, 1e4 * sector.eps):
        raise _unresolved_rate()
    size, mirror = len(sector.rows), sector.mirror()
    if mirror is None:
        return found[:size, :size] + 1j * found[size:, :size]
    return from_real_numbers(found, mirror)


def _on_own_levels(sector: Sector) -> Sector:
    """The sector without the levels that neither hold it nor take its jumps."""
    own = np.union1d(sector.rows, sector.cols)
    targets = [np.flatnonzero(jump[:, own].any(axis=1)) for jump in sector.jumps]
    levels = np.unique(np.concatenate([own, *targets]))
    among = np.ix_(levels, levels)
    return sector._replace(
        hamiltonian=sector.hamiltonian[among],
        jumps=[jump[among] for jump in sector.jumps],
        rows=np.searchsorted(levels, sector.rows),
        cols=np.searchsorted(levels, sector.cols),
    )


def _digits(scales: np.ndarray, num_levels: int) -> int:
    """The decimal digits that resolve the slowest rate that entries of these scales can make.

    Each level on the way can slow a rate by the squared ratio of the extreme scales.
    """
    decades = np.ptp(np.log10(scales)) + 1
    digits = 3 * _SPARE_DIGITS + int(2 * num_levels * decades)
    if digits > limits.STEADY_DIGITS:
        raise _unresolved_rate(
            f"Telling it takes {digits:,} digits; the limit is {limits.STEADY_DIGITS:,}. "
        )
    return digits


def _perturbed(sector: Sector, random: np.random.Generator) -> Sector:
    """A copy of the sector with random changes a little above its rounding.

    Zeros stay, and energies are perturbed apart from couplings, which may be far weaker.
    """

    def noise(matrix: np.ndarray) -> np.ndarray:
        real, imaginary = random.normal(size=(2, *matrix.shape))
        return _PERTURBATION * sector.eps * (real + 1j * imaginary) * (matrix != 0)

    hamiltonian = sector.hamiltonian
    energies = np.diag(np.abs(hamiltonian.diagonal()))
    change = noise(hamiltonian) * (energies + (np.abs(hamiltonian) - energies).max())
    return sector._replace(
        hamiltonian=hamiltonian + (change + change.conj().T) / 2,
        jumps=[jump + noise(jump) * np.abs(jump).max() for jump in sector.jumps],
    )


def _real_generator(sector: Sector) -> np.ndarray:
    """The real Liouvillian in decimals: on Re ρ + Im ρ if that determines ρ, else on both parts.

    Decimals have no complex type, so ``sector_liouvillian`` cannot build it.
    """
    rows, cols = np.ix_(sector.rows, sector.rows), np.ix_(sector.cols, sector.cols)
    # The parts of -iH - ΣL†L/2, and of the generator.
    no_jump_real = _decimals(sector.hamiltonian.imag)
    no_jump_imag = -_decimals(sector.hamiltonian.real)
    real, imag = np.full((2, len(sector.rows), len(sector.rows)), Decimal(0))
    for jump, sign in zip(sector.jumps, map(int, sector.signs)):
        a, b = _decimals(jump.real), _decimals(jump.imag)
        for row in np.flatnonzero(jump.any(axis=1)):
            own = np.flatnonzero(jump[row])
            x, y = a[row, own], b[row, own]
            no_jump_real[np.ix_(own, own)] -= sign * (np.outer(x, x) + np.outer(y, y)) / 2
            no_jump_imag[np.ix_(own, own)] -= sign * (np.outer(x, y) - np.outer(y, x)) / 2
        real += sign * (a[rows] * a[cols] + b[rows] * b[cols])
        imag += sign * (b[rows] * a[cols] - a[rows] * b[cols])
    same_row, same_col = (index[:, None] == index for index in (sector.rows, sector.cols))
    real += np.where(same_col, no_jump_real[rows], 0) + np.where(same_row, no_jump_real[cols], 0)
    imag += np.where(same_col, no_jump_imag[rows], 0) - np.where(same_row, no_jump_imag[cols], 0)
    mirror = sector.mirror()
    if mirror is None:
        return np.block([[real, -imag], [imag, real]])
    return real + imag[:, mirror]


def _eliminate(matrices: np.ndarray, floor: Decimal) -> tuple[int, np.ndarray, np.ndarray]:
    """Factor all copies as LU in place, on the same pivots. Gives the rank and both orders."""
    size = matrices.shape[1]
    rows, cols = np.arange(size), np.arange(size)
    for k in range(size):
        pivot = _pivot(matrices[:, k:, k:], floor)
        if pivot is None:
            return k, rows, cols
        row, col = k + pivot[0], k + pivot[1]
        matrices[:, [k, row]] = matrices[:, [row, k]]
        matrices[:, :, [k, col]] = matrices[:, :, [col, k]]
        rows[[k, row]] = rows[[row, k]]
        cols[[k, col]] = cols[[col, k]]
        for matrix in matrices:
            below = k + 1 + np.flatnonzero(matrix[k + 1 :, k])
            beside = k + 1 + np.flatnonzero(matrix[k, k + 1 :])
            matrix[below, k] /= matrix[k, k]
            matrix[np.ix_(below, beside)] -= np.outer(matrix[below, k], matrix[k, beside])
    return size, rows, cols


def _pivot(matrices: np.ndarray, floor: Decimal) -> tuple[int, int] | None:
    """The place of the largest entry on which the copies agree, if there is one."""
    sizes = np.abs(matrices[0])
    row, col = divmod(int(sizes.argmax()), len(sizes))
    if sizes[row, col] <= floor:
        return None
    largest = matrices[:, row, col]
    if sizes[row, col] > _CERTAIN * np.abs(largest - largest[0]).max():
        return row, col
    spreads = np.maximum(np.abs(matrices[1:] - matrices[0]).max(axis=0), np.array(floor))
    certain = sizes > _CERTAIN * spreads
    if certain.any():
        return divmod(int(np.where(certain, sizes, 0).argmax()), len(sizes))
    if (sizes > _AMBIGUOUS * spreads).any():
        raise _unresolved_rate()
    return None


def _from_factors(factors: np.ndarray, rank: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The projector on the kernel, from the LU factors and pivot orders of :func:`_eliminate`."""
    size = len(factors)
    right = np.eye(size, size - rank, -rank, dtype=object)
    left = right.copy()
    if rank == size:
        return np.zeros((size, size))
    for k in reversed(range(rank)):
        right[k] = -(factors[k, k + 1 :] @ right[k + 1 :]) / factors[k, k]
        left[k] = -(factors[k + 1 :, k] @ left[k + 1 :])
    kernel = right[np.argsort(cols)].astype(float)
    conserved = left[np.argsort(rows)].astype(float).T
    try:
        return kernel @ np.linalg.solve(conserved @ kernel, conserved)
    except np.linalg.LinAlgError:
        raise _unresolved_rate() from None
