"""Grouping the rows of a table."""

from __future__ import annotations

import numpy as np


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and for each row its number among those."""
    numbers: dict[bytes, int] = {}
    inverse = np.array(
        [numbers.setdefault(row.tobytes(), len(numbers)) for row in table], dtype=int
    )
    return np.unique(inverse, return_index=True)[1], inverse


def positions_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """Where each value stands in an integer array."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:])))
