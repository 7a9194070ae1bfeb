"""A sector's propagator at t = ∞.

That is the projector on the Liouvillian's kernel, which is the average over long times and so a
channel. It is the limit as well, unless the state can feed an undamped oscillation that an
observable reads. Double precision is tried first, and ``kernel`` takes what it leaves open.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import eig, get_lapack_funcs
from scipy.sparse.csgraph import connected_components

from ...exceptions import KrausSeriesError
from ...model.blocks import Scope
from ...model.numbers import EPS
from ..liouvillian import Sector, on_real_numbers, sector_liouvillian, without_shared_phase
from . import kernel

_CLEAR_GAP, _LEAST_GAP = 1e-7, 1e-10
"""Ratios of the slowest rate to the fastest. A steady state errs by about 1e-16 over that ratio, so
double precision is taken above the first (1e-9), and still accepted above the second (1e-6) where
the sector is too large for more digits."""
_ROUNDING_AMPLITUDE = 1e-10
"""The amplitude below which an oscillation counts as the rounding of the eigenvectors. A smaller
value would refuse limits that exist, and a larger one would average a true oscillation away."""
_OUTSIDE = 1e-2
"""The share of a mode that must lie outside the steady levels to prove that it dies out. It is far
above rounding, and a mode with less is refused."""


def limit(sector: Sector, scope: Scope) -> np.ndarray:
    """The sector's propagator at t = ∞, by (entry after, entry before).

    Raises:
        KrausSeriesError: If what the ``scope`` measures has no limit, or rounding hides it.
    """
    if sector.order is not None:
        raise KrausSeriesError("An infinite time takes no order. Leave it out.")
    generator = sector_liouvillian(sector)
    losses = np.zeros(len(sector.hamiltonian))
    for jump in sector.jumps:
        losses += (np.abs(jump) ** 2).sum(axis=0)
    count, part_of = connected_components(sparse.csr_array(generator != 0), directed=False)
    found = np.zeros_like(generator)
    for number in range(count):
        own = np.flatnonzero(part_of == number)
        part = sector._replace(rows=sector.rows[own], cols=sector.cols[own])
        loss = (losses[part.rows] + losses[part.cols]).max()
        if len(own) == 1:
            found[own, own] = _limit_of_entry(part, generator[own, own].item(), loss, scope)
        else:
            found[np.ix_(own, own)] = _limit_of_part(part, generator[np.ix_(own, own)], loss, scope)
    return found


class NoLimit(KrausSeriesError):
    """The evolution has no limit at t = ∞, because a mode oscillates for ever or grows."""


def _no_limit() -> NoLimit:
    return NoLimit(
        "There is no limit t → ∞, and so no steady state: the state can feed an oscillation that "
        "is measured, and that is undamped or damped too slowly to be told from rounding; or a "
        "mode grows. Use a finite time, add damping, or measure only what does not oscillate."
    )


def _limit_of_entry(sector: Sector, rate: complex, loss: float, scope: Scope) -> float:
    """The limit, 0 or 1, for an entry of ρ that only gains the factor exp(rate·t)."""
    if rate.real < -64 * EPS * loss:
        return 0.0
    if rate.real > 64 * EPS * loss:
        raise _no_limit()
    if loss:
        # The losses cancel, as under a dephasing that is alike for both levels, or nearly do.
        is_kept = kernel.projector(sector).real.item() > 0.5
    else:
        level = sector.rows[0]
        is_kept = abs(rate) <= 4 * EPS * abs(sector.hamiltonian[level, level])
    if is_kept:
        return 1.0
    if _is_fed_and_read(sector, scope):
        raise _no_limit()
    return 0.0


def _limit_of_part(sector: Sector, generator: np.ndarray, loss: float, scope: Scope) -> np.ndarray:
    """The limit on entries of ρ that the Liouvillian connects. ``loss`` is their largest decay."""
    # A frequency that all the entries share costs no digits.
    centered, frequency = without_shared_phase(generator)
    speed = np.abs(centered).sum(axis=0).max() + loss
    noise = 64 * EPS * np.sqrt(len(generator)) * speed
    is_positive = bool((sector.signs > 0).all())
    mirror = sector.mirror()
    real = centered if mirror is None else on_real_numbers(centered, mirror)
    if is_positive and mirror is not None and _keeps_trace(sector):
        trace = (sector.rows == sector.cols).astype(float)
        state = _only_steady_state(real, trace, speed)
        if state is not None:
            return np.outer((state + state[mirror] + 1j * (state - state[mirror])) / 2, trace)
    decays = -np.linalg.eigvals(real).real
    if decays.min() > noise:
        return np.zeros_like(generator)
    if decays.min() < -noise and not is_positive:
        raise _no_limit()

    left, sizes, right = np.linalg.svd(generator)
    null = sizes <= noise
    gap = sizes[~null].min(initial=speed) / speed
    steady, conserved = right[null].conj().T, left[:, null].conj().T
    # The trace is the one conserved quantity that needs no proof.
    only_trace = null.sum() == 1 and _keeps_trace(sector)
    is_clear = gap > _CLEAR_GAP and (only_trace or not null.any())
    if not is_clear and kernel.is_small(sector):
        found = kernel.projector(sector)
    else:
        if only_trace or not null.any():
            is_sound = gap > _LEAST_GAP
        else:
            is_sound = gap > _CLEAR_GAP and _are_symmetries(sector, steady, conserved, gap)
        if not is_sound and (_keeps_trace(sector) or _is_fed_and_read(sector, scope)):
            raise kernel.too_large(sector)
        found = steady @ np.linalg.solve(conserved @ steady, conserved)

    rank = round(found.trace().real)
    # Under positive rates a steady state that is the only one attracts all states.
    attracts = rank == 1 and is_positive and _keeps_trace(sector)
    if not attracts and (decays <= noise).sum() > rank and _is_fed_and_read(sector, scope):
        _check_oscillations(sector, centered, frequency, noise, scope=scope, average=found)
    return found


def _only_steady_state(generator: np.ndarray, trace: np.ndarray, speed: float) -> np.ndarray | None:
    """The steady state, if there clearly is no other. That takes one LU factorization.

    Adding a multiple of the trace to the equations makes them regular just if the state is unique.
    """
    unit = trace / np.linalg.norm(trace)
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (generator,))
    factors, pivots, singular = getrf(generator / speed + np.outer(unit, unit), overwrite_a=True)
    if singular:
        return None
    # Inverse iteration finds the least singular value, and at once if that is far below the rest.
    vectors = np.random.default_rng(0).normal(size=(len(trace), 2))
    for transposed in (0, 1) * 3:
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        vectors = getrs(factors, pivots, vectors, trans=transposed)[0]
        if not np.abs(vectors).max() < 1 / EPS:
            return None
    if 2 * _CLEAR_GAP * np.linalg.norm(vectors, axis=0).max() > 1:
        return None
    state = getrs(factors, pivots, unit)[0]
    # The trace mixes large populations into small ones. Refinement gives those their digits back.
    for _ in range(2):
        state -= getrs(factors, pivots, generator @ state / speed)[0]
    return state / (trace @ state)


def _is_fed_and_read(sector: Sector, scope: Scope) -> bool:
    """Whether the state can occupy an entry of the sector, and an observable reads one."""
    occupied, read = scope.at(sector.rows, sector.cols)
    return bool(occupied.any() and read.any())


def _keeps_trace(sector: Sector) -> bool:
    return bool((sector.rows == sector.cols).any())


def _check_oscillations(
    sector: Sector,
    centered: np.ndarray,
    shared: float,
    noise: float,
    *,
    scope: Scope,
    average: np.ndarray,
) -> None:
    """Refuse if an undamped mode outside the kernel joins an occupied entry to one that is read."""
    occupied, read = scope.at(sector.rows, sector.cols)
    values, left, right = eig(centered, left=True)
    undamped = np.flatnonzero(values.real >= -noise)
    undamped = undamped[np.argsort(values[undamped].imag)]
    frequencies = values[undamped].imag + shared
    modes, duals = right[:, undamped], left[:, undamped].conj().T
    duals = np.linalg.solve(duals @ modes, duals)
    # Taking out the kernel leaves of the modes at rest only those that are merely slow.
    modes = modes - average @ modes
    starts = np.flatnonzero(np.diff(frequencies) > noise) + 1
    for alike in np.split(np.arange(len(undamped)), starts):
        # Frequencies within the noise may differ, so feeding one mode may show in any other.
        sizes = np.abs(modes[:, alike] @ duals[alike])
        amplitude = np.minimum(sizes[:, occupied].max(), sizes[read].max())
        if amplitude <= max(_ROUNDING_AMPLITUDE, 64 * sector.eps):
            continue
        if not _are_transient(sector, modes[:, alike]):
            raise _no_limit()


def _are_transient(sector: Sector, modes: np.ndarray) -> bool:
    """Whether each mix of the modes has a part outside the levels that steady states fill.

    Under positive rates those levels draw in all the probability, so such modes die out.
    """
    dim = len(sector.hamiltonian)
    rows, cols = np.divmod(np.arange(dim**2), dim)
    whole = sector._replace(rows=rows, cols=cols)
    if not kernel.is_small(whole) or (sector.signs < 0).any():
        return False
    average = limit(whole, Scope(levels=np.zeros(dim, dtype=bool)))
    populations, levels = np.linalg.eigh((average @ np.eye(dim).ravel()).reshape(dim, dim))
    filled = levels[:, populations > _ROUNDING_AMPLITUDE]
    inside = filled @ filled.conj().T

    vectors, sizes, _ = np.linalg.svd(modes, full_matrices=False)
    basis = vectors[:, sizes > _ROUNDING_AMPLITUDE]
    matrices = np.zeros((basis.shape[1], dim, dim), dtype=complex)
    matrices[:, sector.rows, sector.cols] = basis.T
    outside = (matrices - inside @ matrices @ inside).reshape(len(matrices), dim**2)
    return bool((np.linalg.svd(outside, compute_uv=False) > _OUTSIDE).all())


_POPULATED, _LINKED, _BROKEN = 1e-3, 1e-5, 1e-4
"""The shares of the largest value above which a level counts as populated, a level as reached, and
a commutator as nonzero. They are rules of thumb far above rounding: lower ones refuse true
symmetries, and higher ones take a slow leak for a symmetry."""


def _are_symmetries(sector: Sector, steady: np.ndarray, conserved: np.ndarray, gap: float) -> bool:
    """Whether what seems conserved commutes with the jumps, wherever what seems steady can go.

    This check in double precision serves the sectors that are too large for more digits. A slow
    leak is the square of that commutator, which shows it in twice the digits. A slow passage over
    a barrier shows on the barrier, however small its population.
    """
    random = np.random.default_rng(0)
    state, quantity = np.zeros((2, *sector.hamiltonian.shape), dtype=complex)
    state[sector.rows, sector.cols] = steady @ random.normal(size=len(conserved))
    quantity[sector.cols, sector.rows] = random.normal(size=len(conserved)) @ conserved
    state /= np.linalg.norm(state)
    quantity /= np.linalg.norm(quantity)
    jumps = [jump / np.abs(jump).max() for jump in sector.jumps if jump.any()]
    reached = _reached(sector, jumps, state)
    for jump in jumps:
        commutator = jump @ quantity - quantity @ jump
        if np.abs(commutator @ state).max() > 64 * max(EPS / gap, sector.eps):
            return False
        if np.abs(commutator @ reached).max() > _BROKEN:
            return False
    return True


def _reached(sector: Sector, jumps: list[np.ndarray], state: np.ndarray) -> np.ndarray:
    """A basis of the space to which the jumps, and the evolution between them, take the state."""
    no_jump = sector.hamiltonian - 0.5j * sum(jump.conj().T @ jump for jump in sector.jumps)
    no_jump = no_jump - no_jump.diagonal().mean() * np.eye(len(no_jump))
    operators = [*jumps, no_jump / (np.abs(no_jump).max() or 1)]
    vectors, sizes, _ = np.linalg.svd(state)
    basis = new = vectors[:, sizes > _POPULATED * sizes[0]]
    while new.size and basis.shape[1] < len(basis):
        images = np.hstack([operator @ new for operator in operators])
        outside = images - basis @ (basis.conj().T @ images)
        vectors, sizes, _ = np.linalg.svd(outside, full_matrices=False)
        new = vectors[:, sizes > _LINKED]
        basis = np.hstack([basis, new])
    return basis
