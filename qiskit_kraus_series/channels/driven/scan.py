"""Cutting time into intervals on which a drive is smooth, and integrating its coefficients.

An adaptive integrator steps over a narrow pulse that it has not met. So each function is sampled
first, and time is cut into intervals on each of which a polynomial matches every sample.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ... import limits
from ...model.blocks import constant_block
from ...model.forms import PauliSum
from ...model.numbers import EPS
from ...model.varying.coefficients import Coefficient
from ...model.varying.drive import Drive, DrivenOperator
from ...model.varying.points import Points
from ..propagation import margin, too_fast
from .pulse_search import PulseSearch
from .sampling import FunctionRounding, rounding_of, values_of

SAMPLES = 4096
"""The even samples of every function in a run. Narrower pulses are left to the pulse search, whose
evaluations are cheaper since they are not kept."""
_FEW_KNOTS = 32
"""A rough interval is cut at all of a spline's knots if it has no more than this many. With more it
is halved, since a long spline is often smooth across most of its knots."""
_NODES = chebyshev.chebpts2(25)
"""The points of the Chebyshev fit, of degree 24, that tests whether a function is smooth."""
_legendre = cache(np.polynomial.legendre.leggauss)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


class ChebyshevFit(NamedTuple):
    """A function's ``values`` at ``times`` in an interval, and how well a polynomial fits them.

    ``tail`` is the size of the last Chebyshev coefficients. ``miss`` is the larger of that and the
    polynomial's distance from the scan's samples. ``noise`` is what the function's own rounding can
    do to a value.
    """

    times: np.ndarray
    values: np.ndarray
    tail: float
    miss: float
    noise: float


@dataclass(frozen=True, eq=False)
class Scan:
    """A drive's functions, sampled and checked from ``start`` to the last of the ``ends``.

    If the scan is part of a longer run, ``whole`` is the length of that run, whose scans may share
    one search for pulses.
    """

    drive: Drive
    start: float
    ends: np.ndarray
    whole: float = 0.0
    pulse_search: PulseSearch = field(default_factory=PulseSearch)

    @property
    def times(self) -> np.ndarray:
        """The rising times at which the drive was sampled."""
        return self._sampled[0]

    @property
    def samples(self) -> dict[Coefficient, np.ndarray]:
        """Each coefficient's values at the sampled times."""
        return self._sampled[1]

    @cached_property
    def _knots(self) -> np.ndarray:
        """The times inside the scan at which the user gave samples of a function."""
        knots = np.concatenate([np.zeros(0), *(f.knots for f in self.drive.functions)])
        return np.unique(knots[(self.start < knots) & (knots < np.max(self.ends))])

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, dict[Coefficient, np.ndarray]]:
        """The times and the samples. Negative rates and a non-Hermitian H are refused here."""
        drive, grid = self.drive, np.unique([self.start, *self.ends])
        whole = max(self.whole, grid[-1] - self.start)
        share = (grid[-1] - self.start) / whole if whole else 1
        even = np.linspace(self.start, grid[-1], int(SAMPLES * share) + 2)
        times = np.unique(np.concatenate([even, grid, (grid[1:] + grid[:-1]) / 2, self._knots]))
        found = {f: values_of(f, times) for f in drive.coefficients}
        more = self.pulse_search.proposals(times, found, whole)
        if len(more):
            times, order = np.unique(np.append(times, more), return_index=True)
            found = {f: np.append(own, values_of(f, more))[order] for f, own in found.items()}
        for rate in drive.rates:
            drive.check_rate(rate, found[rate], times)
        drive.check_hermitian(np.array([found[f] for _, f in drive.hamiltonian]).T, times)
        return times, found

    @cached_property
    def _roundings(self) -> dict[Coefficient, FunctionRounding]:
        return {f: rounding_of(f, self.times, self.samples[f]) for f in self.drive.functions}

    @cached_property
    def _scales(self) -> dict[Coefficient, float]:
        """The largest size of each function so far: samples may have met only a pulse's tail."""
        return {f: np.abs(self.samples[f]).max() for f in self.drive.functions}

    def breaks(self, accuracy: float = 1e-8, finest: float = 2.0**-14) -> np.ndarray:
        """Rising times, with both ends of the scan, between which every function is smooth.

        A polynomial matches a smooth function to the relative ``accuracy``. An interval shorter
        than the share ``finest`` of the scan may keep a kink, but no pulse or jump.
        """
        first, last = self.times[[0, -1]]
        waiting, breaks = deque([(first, last)]), [first]
        while waiting:
            low, high = waiting.popleft()
            short = high - low <= finest * (last - first)
            rough = None
            if high - low > max(1e-14 * (last - first), 1024 * margin(low, high)):
                functions = self.drive.functions
                rough = next(
                    (f for f in functions if not self._is_smooth(f, low, high, accuracy, short)),
                    None,
                )
            if rough is None:
                breaks.append(high)
            else:
                waiting += pairwise([low, *self._cuts(rough, low, high), high])
            if len(breaks) + len(waiting) > limits.INTEGRATOR_STEPS // 16 + len(self._knots):
                raise too_fast("A coefficient changes too often")
        return np.unique(breaks)

    def _is_smooth(
        self, function: Coefficient, low: float, high: float, accuracy: float, short: bool
    ) -> bool:
        fit, scale = self.fit(function, low, high), self._scales[function]
        if fit.miss <= accuracy * scale + 4 * fit.noise:
            return True
        return short and fit.miss <= min(1e-4 * scale, 30 * fit.tail)

    def _cuts(self, function: Coefficient, low: float, high: float) -> list[float]:
        """Where to cut a rough interval: at knots, or else at a jump, or else in the middle."""
        knots = self._knots[
            np.searchsorted(self._knots, low, "right") : np.searchsorted(self._knots, high)
        ]
        if len(knots) > _FEW_KNOTS:
            return [knots[len(knots) // 2]]
        if len(knots):
            return knots.tolist()
        jump = _discontinuity(function, self.fit(function, low, high))
        return [jump if jump is not None and low < jump < high else (low + high) / 2]

    def fit(self, function: Coefficient, low: float, high: float) -> ChebyshevFit:
        """The Chebyshev fit of a function on an interval."""
        return self._cached_fit(function, low, high)

    @cached_property
    def _cached_fit(self) -> Callable[[Coefficient, float, float], ChebyshevFit]:
        return lru_cache(maxsize=2**13)(self._fit)

    def _fit(self, function: Coefficient, low: float, high: float) -> ChebyshevFit:
        middle = (low + high) / 2
        reach = (high - low) / 2 - margin(low, high)
        nodes = middle + reach * _NODES
        if not (np.diff(nodes) > 0).all():
            return ChebyshevFit(
                np.array([middle]), values_of(function, np.array([middle])), 0.0, 0.0, 0.0
            )
        values = values_of(function, nodes)
        self._scales[function] = max(self._scales[function], np.abs(values).max())
        series = _FIT @ values
        inside = slice(*np.searchsorted(self.times, nodes[[0, -1]]))
        times, samples = self.times[inside], self.samples[function][inside]
        miss = tail = np.abs(series[-3:]).max()
        if len(times):
            fitted = chebyshev.chebval((times - middle) / reach, series)
            miss = max(tail, np.abs(fitted - samples).max())
        rounding = self._roundings[function]
        # The third steepest, so that the jumps of a pulse do not pass for slopes.
        slope = np.sort(np.abs(np.diff(values)) / np.diff(nodes))[-3]
        noise = (
            rounding.value * self._scales[function] + (rounding.time + margin(low, high)) * slope
        )
        times, order = np.unique(np.append(nodes, times), return_index=True)
        return ChebyshevFit(times, np.append(values, samples)[order], tail, miss, noise)

    def noise(self, function: Coefficient, low: float, high: float) -> float:
        """How far rounding can move a function's values on a smooth interval."""
        fit = self.fit(function, low, high)
        # Where a function is flat, it shows no rounding.
        return min(fit.noise, np.abs(fit.values - fit.values[0]).max())

    def integrals(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The phases, the exposures and an estimate of their error, by Gauss-Legendre quadrature.

        The phases are ∫f dt for each term f·H of the Hamiltonian, by (term, end). The exposures are
        ∫γ|Σ f·L|² dt by (jump, end), for jumps whose terms are multiples of one Pauli string.
        """
        breaks = self.breaks(1e-12, 1e-14)
        edges = np.unique([*breaks, *self.ends])
        results = []
        for count in (24, 16):
            nodes, weights = _legendre(count)
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
            at = {f: values_of(f, times) for f in self.drive.coefficients}
            rows = [at[f] for _, f in self.drive.hamiltonian]
            rows += [
                at[rate] * _squared_amplitude(terms, at)
                for terms, rate in zip(self.drive.jumps, self.drive.rates)
            ]
            pieces = (np.reshape(rows, (len(rows), len(halves), count)) * halves * weights).sum(
                axis=2
            )
            results.append(
                np.pad(pieces.cumsum(axis=1), ((0, 0), (1, 0)))[
                    :, np.searchsorted(edges, self.ends)
                ]
            )
        sizes = [form.size for form, _ in self.drive.hamiltonian] + [1.0] * len(self.drive.jumps)
        error = float((sizes @ (np.abs(results[0] - results[1]) + EPS * np.abs(results[0]))).max())
        phases, exposures = np.split(results[0], [len(self.drive.hamiltonian)])
        return phases, exposures, error + self._rounding_error(breaks)

    def _rounding_error(self, breaks: np.ndarray) -> float:
        """What the functions' own rounding can add to the integrals."""
        drift = dict.fromkeys(self.drive.coefficients, 0.0)
        for low, high in pairwise(breaks):
            for function in self.drive.functions:
                drift[function] += self.noise(function, low, high) * (high - low)
                # The time of a jump is known only to rounding.
                drift[function] += abs(self.fit(function, low, high).values[0]) * margin(low, high)
        peak = {f: np.abs(values).max() for f, values in self.samples.items()}
        error = sum(form.size * drift[f] for form, f in self.drive.hamiltonian)
        for terms, rate in zip(self.drive.jumps, self.drive.rates):
            size = sum(form.size * peak[f] for form, f in terms)
            size_drift = sum(form.size * drift[f] for form, f in terms)
            error += drift[rate] * size**2 + 2 * peak[rate] * size * size_drift
        return float(2 * error)


def _discontinuity(function: Coefficient, fit: ChebyshevFit) -> float | None:
    """The time of a jump, if the largest change between two values does not shrink with them."""
    changes = np.abs(np.diff(fit.values))
    index = int(changes.argmax())
    low, high = fit.times[index : index + 2].tolist()
    before, after = fit.values[index : index + 2].tolist()
    for _ in range(128):
        middle = (low + high) / 2
        if not low < middle < high:
            break
        value = function.at(middle)
        if abs(value - before) > abs(after - value):
            high, after = middle, value
        else:
            low, before = middle, value
        if abs(after - before) < changes[index] / 4:
            return None
    return high


def _squared_amplitude(terms: DrivenOperator, values: dict[Coefficient, np.ndarray]) -> np.ndarray:
    """|Σ f·L|² at these values of f, for a jump whose terms are multiples of one Pauli string."""
    leading = [
        (next(iter(form.terms.values())) if isinstance(form, PauliSum) else form.values[0], f)
        for form, f in terms
    ]
    return np.abs(sum(entry * values[f] for entry, f in leading)) ** 2


def runs(drive: Drive, points: Points) -> Iterator[tuple[Drive, float, np.ndarray]]:
    """Group the points that share a start and parameter values, and so lie on one evolution.

    Yields the drive with those values bound, the start, and the indices of the points.
    """
    heads, inverse = np.unique(points.table[:, :-1], axis=0, return_inverse=True)
    bound: dict[bytes, Drive] = {} if drive.parameters else {b"": drive}
    for number, head in enumerate(heads):
        if (key := head[1:].tobytes()) not in bound:
            bound[key] = drive.at_values(head[1:])
        yield bound[key], float(head[0]), np.flatnonzero(inverse.ravel() == number)


def integrals(drive: Drive, points: Points) -> tuple[np.ndarray, np.ndarray, float]:
    """The phases by (term, point), the exposures by (jump, point), and an estimate of their error.

    :meth:`Scan.integrals` defines both. The drive's coefficients may be functions or parameters.
    """
    phases, exposures = (
        np.zeros((len(part), len(points)), dtype=complex)
        for part in (drive.hamiltonian, drive.jumps)
    )
    error, pulse_search = 0.0, PulseSearch()
    for bound, start, own in runs(drive, points):
        times = points.times[own]
        if bound.functions:
            phases[:, own], exposures[:, own], estimate = Scan(
                bound, start, start + times, points.span, pulse_search
            ).integrals()
            error = max(error, estimate)
            continue
        constant_block((), bound, 0.0)
        at = {f: np.array(f.value) for f in bound.coefficients}
        rates = [
            at[rate].real * _squared_amplitude(terms, at)
            for terms, rate in zip(bound.jumps, bound.rates)
        ]
        exposures[:, own] = over(np.array(rates), times)
        phases[:, own] = np.outer(
            [at[f] for _, f in bound.hamiltonian], np.where(np.isinf(times), 0, times)
        )
    return phases, exposures.real, error


def over(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each rate times each time, by (rate, time), where 0·∞ is 0."""
    return rates[:, None] * np.where(rates[:, None] != 0, times, 0.0)
