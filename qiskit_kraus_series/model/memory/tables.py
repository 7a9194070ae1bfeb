"""Tabulating a bath's power spectrum or correlation function, from a function in unknown units.

The function is first evaluated at probes: many points over many decades, which find its range and
any narrow lines. ``tabulate`` then halves the panels between a few nodes until straight lines agree
with every probe. Such a table has a Laplace transform in closed form, to which exponentials are
fitted.

The constants here trade the time of reading a bath against the finest feature that is noticed.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expm1, log1p

from ... import limits
from ...exceptions import KrausSeriesError

_ACCURACY = 2e-5
"""The relative error of a straight line over a panel. With its midpoint, the table is far better.
"""
_FLOOR = 1e-9
"""The share of the function's typical size below which it counts as zero."""
_UNRESOLVED = 1e-4
"""The share of the function's area that a table may miss once it has as many nodes as it may."""
_HALVINGS = 40
"""How often a panel may be halved, which shrinks it to about 1e-12 of its width."""
_FEATURES = 400
"""The number of frequencies in ``Table.features``."""


@dataclass(frozen=True, eq=False)
class Table:
    """A bath's power spectrum or correlation function, which is linear between its nodes.

    Attributes:
        nodes: Rising frequencies of both signs, or rising times from 0.
        values: The function at the nodes. Outside them it is zero.
        is_spectrum: Whether it is the spectrum S(ω), and not the correlation function C(t).
        is_cut: Whether C(t) goes on past the last node, where it is then unknown and not zero.
    """

    nodes: np.ndarray
    values: np.ndarray
    is_spectrum: bool
    is_cut: bool = False

    @cached_property
    def variance(self) -> float:
        """A bound on |C(t)|."""
        sizes = np.abs(self.values)
        return float(
            np.trapezoid(sizes, self.nodes) / (2 * np.pi) if self.is_spectrum else sizes.max()
        )

    def until(self, time: float) -> Table:
        """The correlation function, set to zero after this time."""
        if time >= self.nodes[-1]:
            return self
        nodes = np.append(self.nodes[self.nodes < time], time)
        return Table(nodes, np.interp(nodes, self.nodes, self.values), is_spectrum=False)

    def transform(self, points: np.ndarray) -> np.ndarray:
        """The Laplace transforms ∫ C(t) exp(-zt) dt of C and of its complex conjugate.

        The ``points`` z have a positive real part. The result's axes are (point, function).
        """
        if not self.is_spectrum:
            return self._from_correlation(points)
        direct = [self._from_spectrum(z) for z in points]
        return np.column_stack([direct, np.conj([self._from_spectrum(z) for z in points.conj()])])

    @cached_property
    def features(self) -> np.ndarray:
        """Positive frequencies for a fit, densest where the spectrum has peaks or edges."""
        if self.is_spectrum:
            return np.abs(self.nodes[:: len(self.nodes) // _FEATURES + 1])
        times, step = np.linspace(0, self.nodes[-1], limits.BATH_SAMPLES, retstep=True)
        sizes = np.abs(np.fft.fft(np.interp(times, self.nodes, self.values)))
        bends = np.sqrt(np.abs(np.diff(sizes, 2)) / (sizes[1:-1] + _FLOOR * sizes.max()))
        places = np.searchsorted(np.cumsum(bends), np.arange(_FEATURES) * bends.sum() / _FEATURES)
        return 2 * np.pi * np.abs(np.fft.fftfreq(len(times), step)[1 + places])

    def _from_spectrum(self, z: complex) -> complex:
        """The Laplace transform of C at z, as ∫ S(ω)/(z + iω) dω/2π, exactly on each panel."""
        ratios = np.diff(self.nodes) / (self.nodes[:-1] - 1j * z)
        # In most panels the series of 1 - log(1 + r)/r is both faster and more accurate.
        of_slopes = ratios * (1 / 2 - ratios * (1 / 3 - ratios / 4))
        is_wide = np.abs(ratios) > 1e-3
        of_slopes[is_wide] = 1 - log1p(ratios[is_wide]) / ratios[is_wide]
        logs = ratios * (1 - of_slopes)
        return (self.values[:-1] @ logs + np.diff(self.values) @ of_slopes) / (2j * np.pi)

    def _from_correlation(self, points: np.ndarray) -> np.ndarray:
        """The Laplace transforms of C and its conjugate, exactly on each panel."""
        values = np.array([self.values, self.values.conj()])
        widths, found = np.diff(self.nodes), []
        slopes = np.diff(values) / widths
        for z in points:
            decays = np.exp(-z * self.nodes)
            drops = decays[:-1] - decays[1:]
            # Across a short panel, that difference has lost its digits.
            short = np.flatnonzero(widths < 1e-5 / abs(z))
            drops[short] = -decays[short] * expm1(-z * widths[short])
            found.append((values[:, 0] - values[:, -1] * decays[-1] + slopes @ drops / z) / z)
        return np.array(found)

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.nodes, self.values)


def digest_of(*arrays: np.ndarray) -> bytes:
    """A hash that stands for large arrays where systems are compared."""
    return hashlib.sha256(b"".join((array + 0).tobytes() for array in arrays)).digest()


def too_rough(name: str) -> KrausSeriesError:
    """The error for a function that ``tabulate`` could not follow."""
    return KrausSeriesError(
        f"{name} is too rough for a table within the limit of {limits.BATH_SAMPLES:,} nodes. "
        "Smooth it, or give a fit of your own from environment.approximate."
    )


def tabulate(
    function: Callable[[np.ndarray], np.ndarray],
    probes: np.ndarray,
    seen: np.ndarray,
    lines: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Choose few nodes for a function that has the values ``seen`` at the rising ``probes``.

    ``lines`` are the places of its narrow peaks and dips. Returns the nodes and their values, or
    ``None`` if the function is too rough for the limit on nodes.
    """
    # A spectrum may be infinite at 0, so its typical size is where it has most of its area.
    areas = np.abs(probes * seen)
    main = np.flatnonzero(areas >= areas.max() / 2)
    typical = main[np.argmin(np.abs(probes[main]))]
    # The height of a narrow peak says nothing of how small the rest may be.
    mean = np.trapezoid(np.abs(seen), probes) / (abs(probes[typical]) or np.inf)
    floor = _FLOOR * min(abs(seen[typical]), mean)
    scale = max(abs(probes[typical]), np.abs(lines).max(initial=0)) or np.inf

    def allowed(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        # A Drude tail runs over many decades, of which the system feels only the first few.
        slack = np.minimum(1 + np.abs(points / scale) / 1e3, 100)
        return _ACCURACY * slack * np.abs(values) + floor

    first = np.unique(np.linspace(0, len(probes) - 1, 64).astype(int))
    nodes = np.union1d(probes[first], lines)
    values = function(nodes)
    for halving in range(_HALVINGS + 1):
        # The probes may have seen no more of a line than its far tail.
        floor = max(floor, _FLOOR**2 * abs(values[np.argmax(np.abs(nodes * values))]))
        middles = (nodes[:-1] + nodes[1:]) / 2
        found = function(middles)
        bends = found - (values[:-1] + values[1:]) / 2
        is_rough = np.abs(bends) > allowed(middles, found)
        misses = np.abs(np.interp(probes, nodes, values) - seen)
        missed = probes[misses > 2 * allowed(probes, seen)]
        is_rough[np.searchsorted(nodes, missed) - 1] = True
        is_rough &= np.diff(nodes) > 1e-11 * np.abs(middles)
        if not is_rough.any() or halving == _HALVINGS or len(nodes) > limits.BATH_SAMPLES:
            break
        places = np.flatnonzero(is_rough) + 1
        nodes = np.insert(nodes, places, middles[is_rough])
        values = np.insert(values, places, found[is_rough])
    widths = np.diff(nodes)
    if is_rough.any() and np.abs(bends) @ widths > _UNRESOLVED * np.abs(found) @ widths:
        return None
    # Raised by a third of its bend, a midpoint gives its panel the area of Simpson's rule.
    places = np.arange(1, len(nodes))
    return np.insert(nodes, places, middles), np.insert(values, places, found + bends / 3)


Function = Callable[[np.ndarray], np.ndarray]

_DECADES = 24
"""How far a function is followed toward 0, and toward infinity if its range is not stated."""
_EVEN_PROBES = 2**14
"""Evenly spaced probes over the function's main range, beside the logarithmic ones."""
_NEGLIGIBLE = 1e-12
"""The function's range ends where it stays below this share of its typical size."""
_SHALLOW = 1e-4
"""A line that is lower than this share of its background is about as small as a table's error."""
_PER_DECADE = 2**15
"""Probes in each decade of the search for lines. A Gaussian shows if σ is a tenth of their gap."""
_NEAR_RESONANCE = 2**17
"""Further probes in that search, which lie ever denser toward the Bohr frequencies."""


def probes_up_to(end: float) -> np.ndarray:
    """Positive probes for a function with this range."""
    even = np.linspace(0, end, _EVEN_PROBES + 1)[1:]
    return np.union1d(even, end * np.logspace(-_DECADES, -0.01, 100 * _DECADES))


def probes_in_any_units() -> np.ndarray:
    """Positive probes for a function whose range is not known."""
    return np.logspace(-_DECADES, _DECADES, 400 * _DECADES + 1)


def find_range(function: Function, lines: np.ndarray) -> np.ndarray | None:
    """Positive probes that reach as far as the function matters, and past its ``lines``.

    Returns ``None`` if the function does not fall off.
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
    grid = np.outer(10**decades, np.logspace(0, 1, _PER_DECADE, endpoint=False))
    detunings = np.geomspace(1e-8, 0.5, _NEAR_RESONANCE // (2 * len(bohr) or 1))
    near = np.outer(bohr, 1 + np.concatenate([-detunings, [0], detunings]))
    lines = []
    for sign in (1, -1):
        excess = _excess(partial(finite, sign), coarse)
        found, nearer = (_peaks(excess, np.unique(own), coarse) for own in (grid, near))
        # Where the grid is enough, the table is the same for every Hamiltonian.
        low, high = np.searchsorted(np.sort(found), np.outer([1 - 1e-9, 1 + 1e-9], nearer))
        lines.append(sign * np.concatenate([found, nearer[low == high]]))
    return np.concatenate(lines)


def _excess(function: Function, coarse: np.ndarray) -> Function:
    """A function that is positive where this one leaves its chords more than a smooth one can.

    The chords are the straight lines between the probes ``coarse``.
    """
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
    """The index of the first probe around which the function has much of its area."""
    areas = sizes * probes
    return int(np.argmax(areas >= areas.max() / 2))
