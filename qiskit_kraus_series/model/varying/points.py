"""Where a channel is asked for: over which times, and at which values of its parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Points:
    """``table[point]`` holds the start, the system's parameters in order, and the duration."""

    table: np.ndarray

    @classmethod
    def after(cls, *times: float) -> Points:
        return cls(np.column_stack([np.zeros(len(times)), times]))

    @property
    def starts(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def values(self) -> np.ndarray:
        return self.table[:, 1:-1]

    @property
    def times(self) -> np.ndarray:
        return self.table[:, -1]

    @property
    def span(self) -> float:
        """From the first start to the last end."""
        return float((self.starts + self.times).max() - self.starts.min())

    def __len__(self) -> int:
        return len(self.table)

    def and_point(self, values: np.ndarray, time: float) -> Points:
        return Points(np.vstack([self.table, [0.0, *values, time]]))
