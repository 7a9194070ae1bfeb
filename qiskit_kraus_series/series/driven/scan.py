"""Where a function of time has features, and its integral.

An adaptive integrator steps over a narrow pulse that it has not met. So each function is sampled
first, and time is cut into pieces on which a polynomial matches every sample.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from ... import limits
from ...exceptions import KrausSeriesError
from ...systems.blocks import constant_block
from ...systems.forms import PauliSum
from ...systems.numbers import EPS
from ...systems.varying.coefficients import Coefficient
from ...systems.varying.drive import Drive, Sum
from ...systems.varying.points import Points

SAMPLES = 4096
"""A pulse narrower than this share of the run is seen only if a time asked for lies in it."""
_NODES = chebyshev.chebpts2(25)
_legendre = cache(np.polynomial.legendre.leggauss)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


@dataclass(frozen=True, eq=False)
class Scan:
    """A drive's functions from ``start`` to the last of the ``ends``, sampled and checked.

    If this is part of a longer run, ``whole`` is the length of that.
    """

    drive: Drive
    start: float
    ends: np.ndarray
    whole: float = 0.0

    @cached_property
    def times(self) -> np.ndarray:
        grid = np.unique([self.start, *self.ends])
        share = min((grid[-1] - self.start) / self.whole, 1) if self.whole else 1
        even = np.linspace(self.start, grid[-1], int(SAMPLES * share) + 2)
        return np.unique(np.concatenate([even, grid, (grid[1:] + grid[:-1]) / 2]))

    @cached_property
    def samples(self) -> dict[Coefficient, np.ndarray]:
        drive, times = self.drive, self.times
        found = {f: values_of(f, times) for f in drive.coefficients}
        for rate in drive.rates:
            drive.check_rate(rate, found[rate], times)
        drive.check_hermitian(np.array([found[f] for _, f in drive.hamiltonian]).T, times)
        return found

    def breaks(self, accuracy: float, finest: float) -> np.ndarray:
        """Times between which every function is smooth, or that are ``finest`` of the run apart."""
        first, last = self.times[[0, -1]]
        knots = np.concatenate([[first, last], *(f.knots for f in self.drive.functions)])
        edges = np.unique(knots[(first <= knots) & (knots <= last)])
        waiting, breaks, samples = list(pairwise(edges)), [first], self.samples
        scales = {f: np.abs(samples[f]).max() for f in self.drive.functions}
        while waiting:
            low, high = waiting.pop()
            if high - low <= finest * (last - first) or all(
                self._is_smooth(f, low, high, accuracy * scale) for f, scale in scales.items()
            ):
                breaks.append(high)
            else:
                waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
            if len(breaks) > limits.INTEGRATOR_STEPS // 16:
                raise too_fast("A coefficient changes too often")
        return np.unique(breaks)

    def _is_smooth(self, function: Coefficient, low: float, high: float, tolerance: float) -> bool:
        # Just inside the ends, where a sampled function may jump.
        rounding, half = 4 * EPS * max(abs(low), abs(high)), (high - low) / 2
        nodes = low + half + (half - rounding) * _NODES
        if not (np.diff(nodes) > 0).all():
            return True
        values = values_of(function, nodes)
        series = _FIT @ values
        inside = slice(*np.searchsorted(self.times, nodes[[0, -1]]))
        fitted = chebyshev.chebval((self.times[inside] - low - half) / (half - rounding), series)
        miss = np.abs(fitted - self.samples[function][inside]).max(
            initial=np.abs(series[-3:]).max()
        )
        return bool(
            miss <= tolerance + 4 * rounding * np.abs(np.diff(values) / np.diff(nodes)).max()
        )

    def integrals(self) -> tuple[np.ndarray, np.ndarray, float]:
        """By (term, end): ∫f of each of H's terms, and ∫γ|Σ f·L|² of each jump; and their error.

        The second is for jumps whose terms are multiples of one Pauli string.
        """
        edges = np.unique([*self.breaks(1e-12, 1e-14), *self.ends])
        results = []
        for count in (24, 16):
            nodes, weights = _legendre(count)
            halves = np.diff(edges)[:, None] / 2
            times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
            at = {f: values_of(f, times) for f in self.drive.coefficients}
            rows = [at[f] for _, f in self.drive.hamiltonian]
            rows += [
                at[rate] * strength(terms, at)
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
        return *np.split(results[0], [len(self.drive.hamiltonian)]), error  # type: ignore[return-value]


def strength(terms: Sum, values: dict[Coefficient, np.ndarray]) -> np.ndarray:
    """|Σ f·L|², for terms that are multiples of one Pauli string."""
    leading = [
        (next(iter(form.terms.values())) if isinstance(form, PauliSum) else form.values[0], f)
        for form, f in terms
    ]
    return np.abs(sum(entry * values[f] for entry, f in leading)) ** 2


def values_of(coefficient: Coefficient, times: np.ndarray) -> np.ndarray:
    if coefficient.is_function:
        return np.array([*map(coefficient.at, times.tolist())], dtype=complex)
    return np.full(len(times), coefficient.value, dtype=complex)


def runs(drive: Drive, points: Points) -> Iterator[tuple[Drive, float, np.ndarray]]:
    """For each start and set of parameter values: the drive there, the start, and its points."""
    heads, inverse = np.unique(points.table[:, :-1], axis=0, return_inverse=True)
    bound: dict[bytes, Drive] = {} if drive.parameters else {b"": drive}
    for number, head in enumerate(heads):
        if (key := head[1:].tobytes()) not in bound:
            bound[key] = drive.at_values(head[1:])
        yield bound[key], float(head[0]), np.flatnonzero(inverse.ravel() == number)


def integrals(drive: Drive, points: Points) -> tuple[np.ndarray, np.ndarray, float]:
    """Those of :meth:`Scan.integrals`, by (term, point)."""
    phases, exposures = (
        np.zeros((len(part), len(points)), dtype=complex)
        for part in (drive.hamiltonian, drive.jumps)
    )
    error = 0.0
    for bound, start, own in runs(drive, points):
        times = points.times[own]
        if bound.functions:
            phases[:, own], exposures[:, own], estimate = Scan(
                bound, start, start + times, points.span
            ).integrals()
            error = max(error, estimate)
            continue
        constant_block((), bound, 0.0)
        at = {f: np.array(f.value) for f in bound.coefficients}
        rates = [
            at[rate].real * strength(terms, at) for terms, rate in zip(bound.jumps, bound.rates)
        ]
        exposures[:, own] = over(np.array(rates), times)
        phases[:, own] = np.outer(
            [at[f] for _, f in bound.hamiltonian], np.where(np.isinf(times), 0, times)
        )
    return phases, exposures.real, error


def over(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Rate times time by (rate, time), with 0·∞ = 0."""
    return rates[:, None] * np.where(rates[:, None] != 0, times, 0.0)


def too_fast(what: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"{what} to integrate: the limit is {limits.INTEGRATOR_STEPS:,} steps. Check the units, "
        "move to a rotating frame, or make constant stretches evolutions of their own."
    )
