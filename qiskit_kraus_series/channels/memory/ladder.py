"""The hierarchies of one equation, by fit and by rung: each solved once, or refused by its size."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ... import limits
from ...exceptions import KrausSeriesError
from ..kraus import choi_tensor, diamond_norm_bound
from .cache import BathCache
from .equation import Equation
from .fits import Fits
from .propagation import Propagation
from .tiers import Modes, choose_tiers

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
