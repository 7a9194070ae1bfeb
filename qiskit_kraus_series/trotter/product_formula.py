"""Symmetric steps through layers, and the signed sums of counts that cancel their error."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..signed_sums import SignedSum


def schedule(num_layers: int, steps: int) -> list[tuple[int, int, int]]:
    """Strang's order, as (layer, from, to) in half steps. Neighbors on one layer are joined."""
    order: list[tuple[int, int, int]] = []
    for half in range(2 * steps):
        for layer in range(num_layers)[:: -1 if half % 2 else 1]:
            begin = order.pop()[1] if order and order[-1][0] == layer else half
            order.append((layer, begin, half + 1))
    return order


class StepRun(NamedTuple):
    """A count of steps, and the multiple of the noise that drawn resets add."""

    steps: int
    noise: float


class Scheme(NamedTuple):
    """The counts of steps, and the multiples of the added noise, that are extrapolated over.

    The noise is varied at one count alone, which takes fewer shots than at all. At the coarsest,
    the weights of the two sums partly cancel. At the finest, the correction is more accurate.
    """

    counts: tuple[int, ...]
    noises: tuple[float, ...] = (0,)
    at_finest: bool = False

    @property
    def runs(self) -> SignedSum[StepRun]:
        """Richardson's sum for an error that is a series in 1/steps², corrected for the noise."""
        weights: dict[StepRun, float] = defaultdict(float)
        for count, weight in SignedSum.to_zero(self.counts, [1 / n**2 for n in self.counts]):
            weights[StepRun(count, self.noises[0])] += weight
        varied = self.counts[-1] if self.at_finest else self.counts[0]
        for noise, weight in SignedSum.to_zero(self.noises, self.noises):
            weights[StepRun(varied, noise)] += weight - (noise == self.noises[0])
        return SignedSum(tuple(weights), np.array(list(weights.values())))

    @property
    def without_coarsest(self) -> Scheme:
        return self._replace(counts=self.counts[1:])
