"""The points at which a channel is asked for: its start, its parameter values and its duration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    """A list of evolutions of one system.

    Each row of ``table`` holds the start time, the system's parameters in order, and the duration.
    """

    table: np.ndarray

    @classmethod
    def after(cls, *times: float) -> Points:
        """Evolutions of these durations that start at 0, for a system without parameters."""
        return cls(np.column_stack([np.zeros(len(times)), times]))

    @property
    def starts(self) -> np.ndarray:
        """The time at which each evolution begins."""
        return self.table[:, 0]

    @property
    def values(self) -> np.ndarray:
        """The values of the parameters, by (point, parameter)."""
        return self.table[:, 1:-1]

    @property
    def times(self) -> np.ndarray:
        """The duration of each evolution."""
        return self.table[:, -1]

    @property
    def span(self) -> float:
        """The time from the earliest start to the latest end."""
        return float((self.starts + self.times).max() - self.starts.min())

    def __len__(self) -> int:
        return len(self.table)

    def and_point(self, values: np.ndarray, time: float) -> Points:
        """These points and one more, which starts at 0."""
        return Points(np.vstack([self.table, [0.0, *values, time]]))
