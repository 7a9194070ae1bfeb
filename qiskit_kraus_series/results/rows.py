"""Grouping the rows of a table."""

from __future__ import annotations

import numpy as np


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first index of each distinct row, and each row's number among the distinct."""
    numbers: dict[bytes, int] = {}
    inverse = np.array(
        [numbers.setdefault(row.tobytes(), len(numbers)) for row in table], dtype=int
    )
    return np.unique(inverse, return_index=True)[1], inverse


def positions_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Return the indices at which each value occurs in an integer array, by ascending value."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:])))
