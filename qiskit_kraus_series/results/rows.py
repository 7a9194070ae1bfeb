"""Grouping the rows of a table, and cutting it into batches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

BATCH_NUMBERS = 2**21
"""The most numbers in one batch of a table that is worked through in parts.

That is 32 MB of complex numbers. It bounds the RAM, and leaves NumPy's overhead per call small.
"""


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


def row_batches(count: int, numbers_each: int, most: int = BATCH_NUMBERS) -> Iterator[slice]:
    """Cut ``count`` rows into slices of at most ``most`` numbers, or of one row."""
    size = max(most // max(numbers_each, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))
