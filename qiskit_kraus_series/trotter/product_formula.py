"""The second-order product formula, and the Richardson extrapolation of its error."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..signed_sums import SignedSum


def schedule(num_layers: int, steps: int) -> list[tuple[int, int, int]]:
    """Return the layers of so many Strang steps in order, as (layer, begin, end).

    Times are counted in half steps. Consecutive applications of one layer are merged, so the
    outermost and the innermost layer are each applied about once in a step, and the others twice.
    """
    order: list[tuple[int, int, int]] = []
    for half in range(2 * steps):
        for layer in range(num_layers)[:: -1 if half % 2 else 1]:
            begin = order.pop()[1] if order and order[-1][0] == layer else half
            order.append((layer, begin, half + 1))
    return order


class StepRun(NamedTuple):
    """One run of an extrapolation: a number of steps, and a multiple of the added dephasing."""

    steps: int
    noise: float


class Scheme(NamedTuple):
    """An extrapolation to infinitely many steps, and to no added dephasing.

    Attributes:
        counts: The numbers of steps, in ascending order.
        noises: The multiples of the dephasing that sampled resets add.
        at_finest: Whether the dephasing is varied at the largest number of steps or at the
            smallest. Varying it at one number alone saves shots. At the smallest, the weights of
            the two extrapolations partly cancel; at the largest, the correction is more accurate.
        power: The Trotter error is taken as a series in this power of 1/steps. It is 2 for exact
            parts, and may be 1 if some are right only to first order.
    """

    counts: tuple[int, ...]
    noises: tuple[float, ...] = (0,)
    at_finest: bool = False
    power: int = 2

    @property
    def runs(self) -> SignedSum[StepRun]:
        """The runs and their weights."""
        weights: dict[StepRun, float] = defaultdict(float)
        errors = [1 / count**self.power for count in self.counts]
        for count, weight in SignedSum.to_zero(self.counts, errors):
            weights[StepRun(count, self.noises[0])] += weight
        varied = self.counts[-1] if self.at_finest else self.counts[0]
        for noise, weight in SignedSum.to_zero(self.noises, self.noises):
            weights[StepRun(varied, noise)] += weight - (noise == self.noises[0])
        return SignedSum(tuple(weights), np.array(list(weights.values())))

    @property
    def without_coarsest(self) -> Scheme:
        """The scheme that is left when the smallest number of steps is dropped."""
        return self._replace(counts=self.counts[1:])
