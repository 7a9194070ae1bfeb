"""By how much channels that are not completely positive magnify the errors of a program.

Such a channel stretches the errors made before it, and enlarges the state on which later errors
act. Either way the factor is at most its diamond norm. As the channel keeps the trace, that is at
most 1 plus twice the size of its negative weights.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..synthesis.factors import Expansion, PauliNoise
from .slots import Cone, Place, Slots

_LARGEST_LOG = 200.0
"""A cap on the logarithm of a factor, which keeps it a finite float.

A run with such weights is refused later, with its cause.
"""


class Magnification(NamedTuple):
    """The factors by which signed weights magnify errors.

    Attributes:
        by_binding: The factor of the worst light cone. It holds for every truncated term, since one
            that loses trace changes the observables outside its light cone too.
        by_place: For each block, the factor that the other blocks put on its errors, in its worst
            light cone and binding.
    """

    by_binding: np.ndarray
    by_place: dict[Place, float]

    def of(self, place: Place) -> float:
        """Return the factor on the errors of one block."""
        return self.by_place.get(place, 1.0)


def magnifies(expansion: Expansion) -> bool:
    """Whether an expansion is a channel that is not completely positive.

    Extrapolated Trotter steps have signed weights too, but their sum is close to a true channel.
    """
    return not expansion.steps and expansion.is_signed


def magnification_in(slots: Slots, cones: Iterable[Cone]) -> Magnification:
    """Return the magnification of errors in the observables that have these light cones."""
    by_binding, by_place = np.ones(len(slots.values)), dict[Place, float]()
    signed = {place for place, expansion in slots.expansions.items() if magnifies(expansion)}
    for cone in set(cones) if signed else ():
        slots_of = defaultdict(list)
        for index in cone:
            slots_of[slots.slots[index].place].append(index)
        logs = {place: _log_norms(slots, tuple(slots_of[place])) for place in signed & {*slots_of}}
        total = sum(logs.values(), np.zeros(len(slots.values)))
        by_binding = np.maximum(by_binding, np.exp(np.minimum(total, _LARGEST_LOG)))
        for place in slots_of:
            others = min(np.max(total - logs.get(place, 0.0)), _LARGEST_LOG)
            by_place[place] = max(by_place.get(place, 1.0), math.exp(others))
    return Magnification(by_binding, by_place)


def _log_norms(slots: Slots, cone: Cone) -> np.ndarray:
    """Return, by binding, the logarithm of a bound on the diamond norm of the cone's factors."""
    product = np.ones(len(slots.values))
    with np.errstate(over="ignore"):
        for factor, local, points in slots.factors(cone):
            if isinstance(factor, PauliNoise):
                product *= factor.totals(local)[0][points]
            else:
                product *= 1 - 2 * np.minimum(factor.weights, 0).sum(axis=0)[points]
    return np.minimum(np.log(product), _LARGEST_LOG)
