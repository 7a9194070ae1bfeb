"""Closer fits and deeper hierarchies, until the maps stop changing.

A hierarchy grows with its exponents to the power of its depth, so the two are converged apart. The
maps are those of a short fit in a deep hierarchy, plus a correction from each fit to the next
closer one. A hierarchy cut at one depth depends only on C(t), and not on how that is written. So
a correction is small at any depth, and a shallow hierarchy finds it well enough.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.memory.environments import Environment
from .cache import BathCache
from .equation import Equation
from .fits import Fits, Fitter
from .frames import cheaper_frame
from .ladder import DEPTHS, Ladder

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
