"""Closer fits and deeper hierarchies, until the maps stop changing.

A hierarchy grows with its exponents to the power of its depth, so the two are converged apart. The
maps are those of a short fit in a deep hierarchy, plus a correction from each fit to the next
closer one. A hierarchy cut at one depth depends only on C(t), and not on how that is written. So
a correction is small at any depth, and a shallow hierarchy finds it well enough.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import limits
from ...exceptions import KrausSeriesError
from ...model.memory.environments import Environment
from ..kraus import choi_tensor, diamond_norm_bound
from .equation import Equation, cheaper_frame
from .fits import Fits, Fitter
from .hierarchy import Modes, Propagation, Tiers, bath_generator, choose_tiers

_BANDS_PER_OCTAVE = 3
_MOST_KEPT = 500
_KEPT_ENTRIES = 20_000
"""A larger hierarchy takes far longer to solve than to build."""


@dataclass(frozen=True, eq=False)
class BathCache:
    """Neither depends on the Hamiltonian, but for its bandwidth, which is rounded up."""

    _fitters: dict[Hashable, Fitter] = field(default_factory=dict)
    _generators: dict[Hashable, sparse.csr_array] = field(default_factory=dict)

    def fitter(self, equation: Equation, environment: Environment, strength: float) -> Fitter:
        band = math.ceil(_BANDS_PER_OCTAVE * math.log2(1 + equation.bandwidth * equation.duration))
        key = environment.digest, equation.duration, band, strength
        if key not in self._fitters:
            if len(self._fitters) >= _MOST_KEPT:
                self._fitters.clear()
            bandwidth = (2 ** (band / _BANDS_PER_OCTAVE) - 1) / equation.duration
            self._fitters[key] = Fitter(environment, equation.duration, bandwidth, strength)
        return self._fitters[key]

    def generator(self, equation: Equation, fits: Fits, tiers: Tiers) -> sparse.csr_array:
        couplings = tuple(coupling.content() for coupling in equation.couplings)
        key = fits, equation.size, couplings, tiers.labels.tobytes()
        if key in self._generators:
            return self._generators[key]
        found = bath_generator(equation, [fit.exponentials for fit in fits], tiers)
        if len(self._generators) >= _MOST_KEPT:
            self._generators.clear()
        if found.nnz <= _KEPT_ENTRIES:
            self._generators[key] = found
        return found


DEPTHS = (*range(1, 9), 10, 12, 15, 18, 22, 27, 33, 41, 51, 64, 80, limits.HIERARCHY_DEPTH)
"""That of each rung. From rung to rung, weaker operators are let in as well."""
FARTHEST = 2.0
"""No two channels are further apart."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """At these rising elapsed ``times``, of which those numbered ``checks`` are compared."""

    equation: Equation
    times: np.ndarray
    checks: np.ndarray
    tolerance: float
    cache: BathCache
    _planned: dict[tuple[Fits, int], Propagation] = field(default_factory=dict)
    _solved: dict[tuple[Fits, bytes], np.ndarray] = field(default_factory=dict)

    def images(self, fits: Fits, rung: int) -> np.ndarray:
        """By (time, entry, column). They are NaN if the hierarchy is unstable at this rung."""
        propagation = self.plan(fits, rung)
        key = fits, propagation.tiers.labels.tobytes()
        if key not in self._solved:
            system = self.equation.fixed([fit.exponentials.instant for fit in fits])
            baths = self.cache.generator(self.equation, fits, propagation.tiers)
            self._solved[key] = propagation.images(system, baths)
        return self._solved[key]

    def size_of(self, change: np.ndarray) -> float:
        """A bound on the diamond norm of a difference of images, at the times where it is worst."""
        change = change[self.checks]
        if np.isnan(change).any():
            return FARTHEST
        count = max(512 // self.equation.size, 4)
        worst = np.argsort(np.linalg.norm(change, axis=(1, 2)))[-count:]
        return min(diamond_norm_bound(choi_tensor(self.equation.maps(change[worst]))), FARTHEST)

    def least_rung(self, fits: Fits) -> int:
        """Below which no hierarchy converges: a strong, slow mode takes up many quanta."""
        modes = self._modes(fits)
        quanta = modes.sizes / (np.abs(modes.rates) + 1 / self.equation.duration) ** 2
        depth = np.minimum(2 * np.cbrt(quanta), quanta).max(initial=0)
        return int(np.searchsorted(DEPTHS, depth))

    def plan(self, fits: Fits, rung: int) -> Propagation:
        """That of one rung, or its refusal."""
        if (fits, rung) in self._planned:
            return self._planned[fits, rung]
        modes = self._modes(fits)
        if rung >= len(DEPTHS):
            raise self._too_large(modes, DEPTHS[-1], f"{limits.HIERARCHY_DEPTH} tiers")
        floor = 2 * self.tolerance / 1.5**rung
        tiers = choose_tiers(modes, DEPTHS[rung], floor, self.equation.duration)
        if tiers is None or tiers.num_built > limits.HIERARCHY_OPERATORS:
            limit = f"{limits.HIERARCHY_OPERATORS:,} auxiliary operators"
            raise self._too_large(modes, DEPTHS[rung], limit)
        if tiers.num_built * self.equation.size > limits.HIERARCHY_NUMBERS:
            limit = f"{limits.HIERARCHY_NUMBERS:,} entries in its auxiliary operators"
            raise self._too_large(modes, DEPTHS[rung], limit)
        found = Propagation(self.equation, modes, tiers, self.times, self.tolerance)
        if found.work > limits.HIERARCHY_WORK:
            limit = f"{limits.HIERARCHY_WORK:.0e} operations with {found.work:.1e}"
            raise self._too_large(modes, DEPTHS[rung], limit)
        self._planned[fits, rung] = found
        return found

    def _modes(self, fits: Fits) -> Modes:
        return Modes.of([fit.exponentials for fit in fits], self.equation.strengths)

    def _too_large(self, modes: Modes, depth: int, limit: str) -> KrausSeriesError:
        return KrausSeriesError(
            "The hierarchy of the baths is too large. This precision needs "
            f"{len(modes.rates)} or more exponents at depth {depth} or more, on "
            f"{self.equation.system.dim} levels, which passes the limit of {limit}. Ask for a "
            "coarser precision, which in an exact run is KrausSeriesEvolution(tolerance=0.01), or "
            "a shorter time. Or keep fewer levels, or describe weak baths by jump operators."
        )


_FIRST_MISS = 200
"""That of the first fit, in tolerances. A system forgets most of what a miss does to it."""
_CLOSER = 4
"""Each fit beats the last by this factor, so their difference is nearly the last one's error."""
_LEAST_GAIN = 1.5
"""If none does, a fit that is this much closer is still taken."""
_ROUGH = 0.15
"""A hierarchy with this error already shows what a change of fit does."""
_LEFT_OUT = 0.3
"""Operators that are left out do this share of their expected effect at most, and usually 0.02."""
_UNSEEN = 0.03
"""The share of the tolerance for what all rungs have in common: tables and the integrator."""
_CHECKS = np.union1d(np.linspace(0, 1, 13), [0.003, 0.02])
"""Shares of the run at which maps are compared too, since at few times they may agree by chance."""
_MOST_CHECKS = 2000


class Solution(NamedTuple):
    """``maps[time]`` on ρ stacked by rows, and their estimated error in the diamond norm."""

    maps: np.ndarray
    error: float


@dataclass(eq=False)
class _Term:
    """The images of ``fits`` at a rung, less those of the ``coarser`` fits if there are any."""

    fits: Fits
    coarser: Fits | None
    rung: int


def converge(
    equation: Equation,
    environments: list[Environment],
    times: np.ndarray,
    tolerance: float,
    cache: BathCache,
) -> Solution:
    """At rising elapsed times, of which the last is the equation's duration."""
    if frame := cheaper_frame(equation):
        equation = frame.equation(equation)
    every = np.union1d(times, equation.duration * _CHECKS)
    checks = np.unique(np.linspace(0, len(every) - 1, _MOST_CHECKS).astype(int))
    fitters = [
        cache.fitter(equation, environment, strength)
        for environment, strength in zip(environments, equation.strengths)
    ]
    images, error = _Search(Ladder(equation, every, checks, tolerance, cache), fitters).run()
    maps = equation.maps(images[np.searchsorted(every, times)])
    return Solution(frame.given_maps(maps) if frame else maps, error)


class _Search:
    def __init__(self, ladder: Ladder, fitters: list[Fitter]) -> None:
        self.ladder, self.fitters, self.tolerance = ladder, fitters, ladder.tolerance
        fits = tuple(fitter.first(_FIRST_MISS * self.tolerance) for fitter in fitters)
        least = ladder.least_rung(fits)
        ladder.plan(fits, least)
        self.terms = [_Term(fits, None, max(least - 1, 2))]
        self.has_closest_fits = False
        self.disturbed: Fits | None = None

    def run(self) -> tuple[np.ndarray, float]:
        """Lessen the largest error, until they all fit in the tolerance."""
        base = self.terms[0]
        while True:
            of_depths = [self._depth_error(term) for term in self.terms]
            of_fit = self._fit_error()
            error = sum(of_depths) + of_fit + _UNSEEN * self.tolerance
            if error <= self.tolerance:
                return np.sum([self._images(t, t.rung) for t in self.terms], axis=0), float(error)
            if of_depths[0] > _ROUGH:
                self._deepen(base, of_depths[0])
            elif of_fit > max(of_depths) and not self.has_closest_fits:
                self._refine()
            elif of_fit > 0.9 * self.tolerance and self.has_closest_fits:
                misses = [fit.miss for fit in self.terms[-1].fits]
                raise self.fitters[np.argmax(misses)].failure()
            else:
                self._deepen(self.terms[np.argmax(of_depths)], max(of_depths))

    def _deepen(self, term: _Term, error: float) -> None:
        # If the limits come first even when each rung gains a factor of 10, refuse at once.
        needed = math.ceil(math.log10(max(error / self.tolerance, 2)))
        self.ladder.plan(term.fits, min(term.rung + needed, len(DEPTHS) - 1))
        term.rung += 1

    def _refine(self) -> None:
        fits = self.terms[-1].fits
        wanted = max(fit.miss for fit in fits) / _CLOSER
        closer = tuple(fitter.within(wanted) for fitter in self.fitters)
        if max(fit.miss for fit in closer) > _CLOSER * wanted / _LEAST_GAIN:
            self.has_closest_fits = True
            return
        rung = self.terms[0].rung
        while rung > 1 and self._base_error(rung - 1) < _ROUGH:
            rung -= 1
        self.terms.append(_Term(closer, fits, rung))

    def _images(self, term: _Term, rung: int) -> np.ndarray:
        own = self.ladder.images(term.fits, rung)
        return own if term.coarser is None else own - self.ladder.images(term.coarser, rung)

    def _change(self, term: _Term, rung: int) -> float:
        return self.ladder.size_of(self._images(term, rung) - self._images(term, rung - 1))

    def _base_error(self, rung: int) -> float:
        """Of the first fit at this rung, as far as its deepest rung tells."""
        base = self.terms[0]
        if rung >= base.rung:
            return self._depth_error(base)
        return self.ladder.size_of(self._images(base, rung) - self._images(base, base.rung))

    def _depth_error(self, term: _Term) -> float:
        """From the last change. One may be small by chance, as where even and odd depths differ."""
        left_out = _LEFT_OUT * self.ladder.plan(term.fits, term.rung).tiers.left_out
        change = self._change(term, term.rung)
        if term.coarser is not None:
            size = self.ladder.size_of(self._images(term, term.rung))
            return max(change, 3 * size * self._base_error(term.rung)) + left_out
        previous = self._change(term, term.rung - 1)
        ratio = min(change / previous, 0.75) if previous else 0.5
        return max(change * max(1.5 * ratio / (1 - ratio), 0.5), previous / 20) + left_out

    def _fit_error(self) -> float:
        """From the misses alone, or from what the last gain in them has changed."""
        last = self.terms[-1]
        miss = sum(fit.miss for fit in last.fits)
        estimates = [2 * miss]
        if last.coarser is not None:
            left = _CLOSER * miss / sum(fit.miss for fit in last.coarser)
            estimates.append(left * self.ladder.size_of(self._images(last, last.rung)))
        if self.has_closest_fits:
            estimates.append(self._error_of_closest(last))
        return min(estimates)

    def _error_of_closest(self, last: _Term) -> float:
        """With no closer fit to compare, from what a miss of the same size does to the maps."""
        if self.disturbed is None:
            self.disturbed = tuple(own.disturbed(fit) for own, fit in zip(self.fitters, last.fits))
        change = self._images(_Term(self.disturbed, last.fits, last.rung), last.rung)
        return max(2 * self.ladder.size_of(change), 10 * sum(fit.share for fit in last.fits))
