"""What noise does to the columns of a sum at one binding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .sums import Sum

FEWEST_BINDINGS = 5
"""Fewer might all fall where an oscillating value, and so its bias, passes through zero."""
TYPICAL = 0.25
"""The size that is assumed of a value that was not seen, at norm 1."""


@dataclass(frozen=True, eq=False)
class Finding:
    """All by column, and filled in as far as time allows.

    Attributes:
        scores: A cheap guess at the bias, up to a factor that the columns followed will show.
        values: The ideal value, as far as it was seen.
        hidden: What the ideal value may be larger by; all of it for a column not followed.
        biases: The noisy value less the ideal one; NaN for a column that was not followed.
        doubts: What the bias may be larger by.
    """

    sum: Sum
    binding: int
    scores: np.ndarray
    values: np.ndarray
    hidden: np.ndarray
    biases: np.ndarray
    doubts: np.ndarray

    @classmethod
    def blank(cls, total: Sum, binding: int) -> Finding:
        count = total.matrix.shape[1]
        (values, doubts), hidden = np.zeros((2, count)), np.full(count, TYPICAL)
        return cls(total, binding, np.ones(count), values, hidden, np.full(count, np.nan), doubts)

    @property
    def is_followed(self) -> np.ndarray:
        return ~np.isnan(self.biases)

    def among_passing_shots(self) -> Finding:
        """For a Sampler, which drops the shots that fail. The last column is those that pass."""
        ideal, change = self.values[-1], self.biases[-1]
        if not self.is_followed[-1] or min(ideal, ideal + change) <= 0:
            return self
        values = self.values / ideal
        biases = (self.values + self.biases) / (ideal + change) - values
        values[-1] = 0
        return replace(self, values=values, biases=biases)
