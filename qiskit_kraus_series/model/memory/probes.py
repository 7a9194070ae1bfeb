"""Where a bath's function is evaluated, so that its table misses nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Function = Callable[[np.ndarray], np.ndarray]

_DECADES = 24
"""How far a function is followed toward 0, and toward infinity if its range is not stated."""
_EVEN_PROBES = 2**14
_NEGLIGIBLE = 1e-12
_SHALLOW = 1e-4
"""A line that is lower than this share of its background is about as small as a table's error."""
_PER_DECADE = 2**15
"""Probes in the search for lines. A Gaussian shows if its σ is a tenth of their spacing."""
_NEAR_RESONANCE = 2**17
"""Further probes, which crowd toward the Bohr frequencies."""


def probes_up_to(end: float) -> np.ndarray:
    """Positive probes for a function with this range."""
    even = np.linspace(0, end, _EVEN_PROBES + 1)[1:]
    return np.union1d(even, end * np.logspace(-_DECADES, -0.01, 100 * _DECADES))


def probes_in_any_units() -> np.ndarray:
    """Positive probes for a function whose range is not known."""
    return np.logspace(-_DECADES, _DECADES, 400 * _DECADES + 1)


def find_range(function: Function, lines: np.ndarray) -> np.ndarray | None:
    """Positive probes that reach as far as the function matters, and past its ``lines``.

    ``None`` if it does not fall off.
    """
    probes = probes_in_any_units()
    sizes = np.maximum(np.abs(function(probes)), np.abs(function(-probes)))
    if not np.isfinite(sizes).any():
        return probes
    # Far out, a formula may overflow where it stands for 0.
    sizes = np.nan_to_num(sizes, posinf=0.0)
    # Maxima over half a decade, since modes may beat.
    if sizes[-100:].max() > 0.5 * sizes[-300:-200].max():
        return None
    middle = _middle(probes, sizes)
    last = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes[middle])[-1]
    if len(lines):
        last = max(last if sizes.any() else 0, np.searchsorted(probes, np.abs(lines).max()))
    end = probes[min(last + 1, len(probes) - 1)]
    even = np.linspace(0, min(8 * probes[middle], end), _EVEN_PROBES + 1)[1:]
    # A sub-Ohmic spectrum has weight many decades below its own scale, whatever the units.
    lower = probes[middle] * probes
    return np.unique(np.concatenate([lower[lower < 0.99 * probes[0]], even, probes[probes <= end]]))


def find_lines(spectrum: Function, end: float | None, bohr: np.ndarray) -> np.ndarray:
    """The frequencies of peaks and dips that are too narrow for the ordinary probes.

    A Gaussian line has no tails to give it away, so the decades around the spectrum's own scale
    and the system's are searched finely, and ever more finely toward each Bohr frequency.
    """
    coarse = probes_in_any_units() if end is None else probes_up_to(end)

    def finite(sign: int, points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(spectrum(sign * points), posinf=0.0, neginf=0.0)

    sizes = np.maximum(np.abs(finite(1, coarse)), np.abs(finite(-1, coarse)))
    # A Hamiltonian with parameters tells little, so the spectrum is followed far above its scale.
    own = coarse[_middle(coarse, sizes)] * np.array([1, 1e3])
    scales = [*bohr, *(own if sizes.any() else np.logspace(-12, 15, 10)), *([end] if end else [])]
    decades = np.unique(np.add.outer(np.rint(np.log10(scales)), np.arange(-3, 3)))
    lattice = np.outer(10**decades, np.logspace(0, 1, _PER_DECADE, endpoint=False))
    detunings = np.geomspace(1e-8, 0.5, _NEAR_RESONANCE // (2 * len(bohr) or 1))
    near = np.outer(bohr, 1 + np.concatenate([-detunings, [0], detunings]))
    lines = []
    for sign in (1, -1):
        excess = _excess(partial(finite, sign), coarse)
        found, nearer = (_peaks(excess, np.unique(own), coarse) for own in (lattice, near))
        # Where the lattice is enough, the table is the same for every Hamiltonian.
        low, high = np.searchsorted(np.sort(found), np.outer([1 - 1e-9, 1 + 1e-9], nearer))
        lines.append(sign * np.concatenate([found, nearer[low == high]]))
    return np.concatenate(lines)


def _excess(function: Function, coarse: np.ndarray) -> Function:
    """By how much the function leaves its chords between the probes, more than a smooth one can."""
    seen = function(coarse)
    bends = np.abs(function((coarse[:-1] + coarse[1:]) / 2) - (seen[:-1] + seen[1:]) / 2)
    # A line may bend its own panel, so the neighbours tell what is smooth.
    smooth = 4 * np.median(sliding_window_view(np.pad(bends, 2, "edge"), 5), axis=1)
    floor = _NEGLIGIBLE * np.abs(seen * coarse).max()

    def excess(points: np.ndarray) -> np.ndarray:
        chords = np.interp(points, coarse, seen)
        allowed = smooth[np.searchsorted(coarse, points) - 1] + _SHALLOW * np.abs(chords)
        return np.abs(function(points) - chords) - allowed - floor / points

    return excess


def _peaks(excess: Function, points: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """The tops of the peaks that show at these rising points, within the range of ``coarse``."""
    points = points[(coarse[0] < points) & (points < coarse[-1])]
    if len(points) < 2:
        return points[:0]
    seen = excess(points)
    is_peak = (seen > 0) & (seen >= np.roll(seen, 1)) & (seen > np.roll(seen, -1))
    tops, reach = points[is_peak], np.gradient(points)[is_peak]
    # A point may have met only a line's far tail, which is too low for the table to follow.
    while (reach > 1e-11 * tops).any():
        around = np.clip(tops + np.outer(np.linspace(-1, 1, 9), reach), coarse[1], coarse[-1])
        best = excess(around.ravel()).reshape(around.shape).argmax(axis=0)
        tops, reach = around[best, np.arange(len(tops))], reach / 4
    return tops


def resolved_time(correlation: Function) -> float:
    """The first time at which the function turns by about a radian from one probe to the next."""
    times = probes_in_any_units()
    seen = np.nan_to_num(correlation(times))
    bends = np.abs(np.diff(seen, 2))
    is_fast = bends > np.abs(seen[:-2]) + 1e-6 * np.abs(seen[0])
    return float(times[np.argmax(is_fast) if is_fast.any() else -1])


def _middle(probes: np.ndarray, sizes: np.ndarray) -> int:
    """The first probe at which the function has much of its area."""
    areas = sizes * probes
    return int(np.argmax(areas >= areas.max() / 2))
