"""Converging the HEOM in the number of exponents and in depth, with an estimate of the error left.

A hierarchy grows as its exponents to the power of its depth, so the two are converged apart. The
maps are those of a short fit in a deep hierarchy, plus a correction from each fit to the next
closer one. A hierarchy cut at one depth depends only on C(t), and not on how that is written. So
a correction is small at any depth, and a shallow hierarchy finds it well enough.

The factors in the estimates are rules of thumb. The ``baths`` benchmark sets the error that they
claim beside the true one.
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
from .equation import BathEquation, cheaper_basis
from .fits import BathFits, BathFitter
from .hierarchy import AuxiliaryOperators, Exponents, Hierarchy, bath_generator, select_ados

_BANDS_PER_OCTAVE = 3
"""Bandwidths are rounded up to this many values in each factor of 2. With more, the rows of a sweep
share fewer fits; with fewer, a fit must cover frequencies that the system does not probe."""
_MOST_KEPT = 500
"""The fitters, or the generators, that the cache holds before it is emptied."""
_KEPT_ENTRIES = 20_000
"""The most entries of a generator that is cached, which bounds the cache to about 120 MB. A larger
hierarchy takes far longer to solve than to build."""


@dataclass(frozen=True, eq=False)
class BathCache:
    """The fits and HEOM generators that the blocks of a run, and the rows of a sweep, share.

    They depend on the Hamiltonian only through its bandwidth, which is rounded up.
    """

    _fitters: dict[Hashable, BathFitter] = field(default_factory=dict)
    _generators: dict[Hashable, sparse.csr_array] = field(default_factory=dict)

    def fitter(
        self, equation: BathEquation, environment: Environment, strength: float
    ) -> BathFitter:
        """The fitter of one bath for this equation's duration and bandwidth."""
        band = math.ceil(_BANDS_PER_OCTAVE * math.log2(1 + equation.bandwidth * equation.duration))
        key = environment.digest, equation.duration, band, strength
        if key not in self._fitters:
            if len(self._fitters) >= _MOST_KEPT:
                self._fitters.clear()
            bandwidth = (2 ** (band / _BANDS_PER_OCTAVE) - 1) / equation.duration
            self._fitters[key] = BathFitter(environment, equation.duration, bandwidth, strength)
        return self._fitters[key]

    def generator(
        self, equation: BathEquation, fits: BathFits, ados: AuxiliaryOperators
    ) -> sparse.csr_array:
        """The baths' part of the generator, as :func:`bath_generator` gives it."""
        couplings = tuple(coupling.content() for coupling in equation.couplings)
        key = fits, equation.size, couplings, ados.labels.tobytes()
        if key in self._generators:
            return self._generators[key]
        found = bath_generator(equation, [fit.exponentials for fit in fits], ados)
        if len(self._generators) >= _MOST_KEPT:
            self._generators.clear()
        if found.nnz <= _KEPT_ENTRIES:
            self._generators[key] = found
        return found


_DEPTHS = (*range(1, 9), 10, 12, 15, 18, 22, 27, 33, 41, 51, 64, 80, limits.HIERARCHY_DEPTH)
"""The HEOM depths that are tried, which a ``depth_index`` numbers. Past 8 they grow by about a
quarter each, since one more would change too little to measure the error by."""
_FARTHEST = 2.0
"""The largest distance between two channels in the diamond norm."""


@dataclass(frozen=True, eq=False)
class _Hierarchies:
    """The hierarchies of one equation by fit and depth, each solved once at these ``times``."""

    equation: BathEquation
    times: np.ndarray
    tolerance: float
    cache: BathCache
    _planned: dict[tuple[BathFits, int], Hierarchy] = field(default_factory=dict)
    _solved: dict[tuple[BathFits, bytes], np.ndarray] = field(default_factory=dict)

    def images(self, fits: BathFits, depth_index: int) -> np.ndarray:
        """The system's ρ by (time, entry, column), or NaN if the hierarchy is unstable."""
        hierarchy = self.plan(fits, depth_index)
        key = fits, hierarchy.ados.labels.tobytes()
        if key not in self._solved:
            system = self.equation.fixed([fit.exponentials.instant for fit in fits])
            baths = self.cache.generator(self.equation, fits, hierarchy.ados)
            self._solved[key] = hierarchy.images(system, baths)
        return self._solved[key]

    def diamond_norm(self, change: np.ndarray) -> float:
        """A bound on the diamond norm of a difference of images, at the times where it is worst."""
        if np.isnan(change).any():
            return _FARTHEST
        count = max(512 // self.equation.size, 4)
        worst = np.argsort(np.linalg.norm(change, axis=(1, 2)))[-count:]
        return min(diamond_norm_bound(choi_tensor(self.equation.maps(change[worst]))), _FARTHEST)

    def least_depth_index(self, fits: BathFits) -> int:
        """The first depth that could converge: a strong, slow exponent takes up many quanta."""
        exponents = self._exponents(fits)
        quanta = exponents.sizes / (np.abs(exponents.rates) + 1 / self.equation.duration) ** 2
        depth = np.minimum(2 * np.cbrt(quanta), quanta).max(initial=0)
        return int(np.searchsorted(_DEPTHS, depth))

    def plan(self, fits: BathFits, depth_index: int) -> Hierarchy:
        """The unsolved hierarchy of these fits at this depth. One beyond the limits is refused."""
        if (fits, depth_index) in self._planned:
            return self._planned[fits, depth_index]
        exponents, depth = self._exponents(fits), _DEPTHS[min(depth_index, len(_DEPTHS) - 1)]
        if depth_index >= len(_DEPTHS):
            raise self._too_large(exponents, depth, f"depth {limits.HIERARCHY_DEPTH}")
        # A deeper hierarchy also lets in weaker ADOs.
        floor = 2 * self.tolerance / 1.5**depth_index
        ados = select_ados(exponents, depth, floor, self.equation.duration)
        if ados is None or ados.num_built > limits.HIERARCHY_OPERATORS:
            limit = f"{limits.HIERARCHY_OPERATORS:,} auxiliary operators"
            raise self._too_large(exponents, depth, limit)
        if ados.num_built * self.equation.size > limits.HIERARCHY_NUMBERS:
            limit = f"{limits.HIERARCHY_NUMBERS:,} entries in its auxiliary operators"
            raise self._too_large(exponents, depth, limit)
        found = Hierarchy(self.equation, exponents, ados, self.times, self.tolerance)
        if found.work > limits.HIERARCHY_WORK:
            limit = f"{limits.HIERARCHY_WORK:.0e} operations with {found.work:.1e}"
            raise self._too_large(exponents, depth, limit)
        self._planned[fits, depth_index] = found
        return found

    def _exponents(self, fits: BathFits) -> Exponents:
        return Exponents.of([fit.exponentials for fit in fits], self.equation.strengths)

    def _too_large(self, exponents: Exponents, depth: int, limit: str) -> KrausSeriesError:
        return KrausSeriesError(
            "The hierarchy of the baths is too large. This precision needs "
            f"{len(exponents.rates)} or more exponents at depth {depth} or more, on "
            f"{self.equation.system.dim} levels, which passes the limit of {limit}. Ask for a "
            "coarser precision, which in an exact run is KrausSeriesEvolution(tolerance=0.01), or "
            "a shorter time. Or keep fewer levels, or describe weak baths by jump operators."
        )


_FIRST_FIT_ERROR = 200
"""The error allowed to the first fit, in tolerances. It can be large, since a damped system forgets
most of it. A closer first fit puts more exponents in the deepest hierarchy, and a rougher one needs
more corrections."""
_CLOSER = 4
"""The factor by which each fit should beat the last, so that their difference is nearly the last
one's whole error. A larger factor adds exponents that may not be needed."""
_LEAST_GAIN = 1.5
"""The least factor by which a fit must beat the last to be taken. The difference between two nearly
equal fits says nothing of their error."""
_ROUGH = 0.15
"""The error of depth below which a hierarchy already shows what a change of fit does. A smaller
value solves the corrections deeper than they need."""
_LEFT_OUT = 0.3
"""The share of its expected effect that a dropped ADO is taken to have. The usual share is 0.02."""
_SHARED_ERROR = 0.03
"""The share of the tolerance that is kept for errors that no comparison of hierarchies shows: those
of the baths' tables and of the integrator."""
_CHECKS = np.union1d(np.linspace(0, 1, 13), [0.003, 0.02])
"""Further times at which maps are compared, as shares of the run. At a few times alone, two
hierarchies may agree by chance."""


class ReducedMaps(NamedTuple):
    """Superoperators by (time, entry after, entry before), and their error in the diamond norm."""

    maps: np.ndarray
    error: float


@dataclass(eq=False)
class _Contribution:
    """A part of the result: the images under ``fits``, less those under any ``coarser`` fits."""

    fits: BathFits
    coarser: BathFits | None
    depth_index: int


def converge(
    equation: BathEquation,
    environments: list[Environment],
    times: np.ndarray,
    tolerance: float,
    cache: BathCache,
) -> ReducedMaps:
    """The equation's maps within the tolerance, at rising elapsed times that end at its duration.

    Raises:
        KrausSeriesError: If a bath cannot be fitted, or the hierarchy is beyond the limits.
    """
    if basis := cheaper_basis(equation):
        equation = basis.equation(equation)
    every = np.union1d(times, equation.duration * _CHECKS)
    fitters = [
        cache.fitter(equation, environment, strength)
        for environment, strength in zip(environments, equation.strengths)
    ]
    images, error = _Convergence(_Hierarchies(equation, every, tolerance, cache), fitters).run()
    maps = equation.maps(images[np.searchsorted(every, times)])
    return ReducedMaps(basis.given_maps(maps) if basis else maps, error)


class _Convergence:
    """The search for fits and depths. Its first part is the base, and the rest are corrections."""

    def __init__(self, hierarchies: _Hierarchies, fitters: list[BathFitter]) -> None:
        self.hierarchies, self.fitters, self.tolerance = hierarchies, fitters, hierarchies.tolerance
        fits = tuple(fitter.first(_FIRST_FIT_ERROR * self.tolerance) for fitter in fitters)
        least = hierarchies.least_depth_index(fits)
        hierarchies.plan(fits, least)
        self.parts = [_Contribution(fits, None, max(least - 1, 2))]
        self.has_closest_fits = False
        self.disturbed: BathFits | None = None

    def run(self) -> tuple[np.ndarray, float]:
        """Lessen the largest error until the sum is within tolerance. Gives images and that sum."""
        base = self.parts[0]
        while True:
            depth_errors = [self._depth_error(part) for part in self.parts]
            fit_error = self._fit_error()
            error = sum(depth_errors) + fit_error + _SHARED_ERROR * self.tolerance
            if error <= self.tolerance:
                return np.sum([self._images(t, t.depth_index) for t in self.parts], axis=0), float(
                    error
                )
            if depth_errors[0] > _ROUGH:
                self._deepen(base, depth_errors[0])
            elif fit_error > max(depth_errors) and not self.has_closest_fits:
                self._refine()
            elif fit_error > 0.9 * self.tolerance and self.has_closest_fits:
                errors = [fit.error for fit in self.parts[-1].fits]
                raise self.fitters[np.argmax(errors)].failure()
            else:
                self._deepen(self.parts[np.argmax(depth_errors)], max(depth_errors))

    def _deepen(self, part: _Contribution, error: float) -> None:
        # If the limits come first even when each depth gains a factor of 10, refuse at once.
        needed = math.ceil(math.log10(max(error / self.tolerance, 2)))
        self.hierarchies.plan(part.fits, min(part.depth_index + needed, len(_DEPTHS) - 1))
        part.depth_index += 1

    def _refine(self) -> None:
        """Add the correction from the next closer fits, or note that there are none."""
        fits = self.parts[-1].fits
        wanted = max(fit.error for fit in fits) / _CLOSER
        closer = tuple(fitter.within(wanted) for fitter in self.fitters)
        if max(fit.error for fit in closer) > _CLOSER * wanted / _LEAST_GAIN:
            self.has_closest_fits = True
            return
        depth_index = self.parts[0].depth_index
        while depth_index > 1 and self._base_error(depth_index - 1) < _ROUGH:
            depth_index -= 1
        self.parts.append(_Contribution(closer, fits, depth_index))

    def _images(self, part: _Contribution, depth_index: int) -> np.ndarray:
        own = self.hierarchies.images(part.fits, depth_index)
        return (
            own
            if part.coarser is None
            else own - self.hierarchies.images(part.coarser, depth_index)
        )

    def _change(self, part: _Contribution, depth_index: int) -> float:
        """How far a part moves between the depth before and this one."""
        return self.hierarchies.diamond_norm(
            self._images(part, depth_index) - self._images(part, depth_index - 1)
        )

    def _base_error(self, depth_index: int) -> float:
        """The first fit's error at this depth, judged by the deepest hierarchy solved for it."""
        base = self.parts[0]
        if depth_index >= base.depth_index:
            return self._depth_error(base)
        return self.hierarchies.diamond_norm(
            self._images(base, depth_index) - self._images(base, base.depth_index)
        )

    def _depth_error(self, part: _Contribution) -> float:
        """The error of a part's depth, from how its last changes shrink.

        One change may be small by chance, as where even and odd depths differ, so two are used.
        """
        left_out = _LEFT_OUT * self.hierarchies.plan(part.fits, part.depth_index).ados.left_out
        change = self._change(part, part.depth_index)
        if part.coarser is not None:
            size = self.hierarchies.diamond_norm(self._images(part, part.depth_index))
            return max(change, 3 * size * self._base_error(part.depth_index)) + left_out
        previous = self._change(part, part.depth_index - 1)
        ratio = min(change / previous, 0.75) if previous else 0.5
        return max(change * max(1.5 * ratio / (1 - ratio), 0.5), previous / 20) + left_out

    def _fit_error(self) -> float:
        """The maps' error from the closest fits: their own estimate, or their last correction."""
        last = self.parts[-1]
        error = sum(fit.error for fit in last.fits)
        estimates = [2 * error]
        if last.coarser is not None:
            left = _CLOSER * error / sum(fit.error for fit in last.coarser)
            estimates.append(
                left * self.hierarchies.diamond_norm(self._images(last, last.depth_index))
            )
        if self.has_closest_fits:
            estimates.append(self._error_of_closest(last))
        return min(estimates)

    def _error_of_closest(self, last: _Contribution) -> float:
        """The maps' error from fits that cannot be bettered, by disturbing them by their error."""
        if self.disturbed is None:
            self.disturbed = tuple(own.disturbed(fit) for own, fit in zip(self.fitters, last.fits))
        change = self._images(
            _Contribution(self.disturbed, last.fits, last.depth_index), last.depth_index
        )
        return max(
            2 * self.hierarchies.diamond_norm(change),
            10 * sum(fit.relative_error for fit in last.fits),
        )
