"""The shots of many rows in flat arrays, so that no arithmetic loops over rows.

A *reading* is a bit string that a row gave, with the number of shots that gave it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..lookup import Results

POSITION_BINS = 1024
"""Shots are binned by their position in a run, modulo this, to detect correlations from a seed.

A variance from this many bins is uncertain by √(2/1024) = 4%. More bins cost time and RAM.
"""
_MAX_UNSORTED_SHOTS = 64
"""Equal bit strings are not merged in rows of at most this many shots. It affects only speed."""


@dataclass(frozen=True, eq=False)
class AllReadings:
    """The readings of some rows, row after row.

    Attributes:
        rows: The rows' numbers, ascending.
        sizes: The number of readings of each row.
        shots: The number of shots of each row.
        packed: The bits by (byte, reading), lowest first.
        counts: The number of shots of each reading.
        bins: The bin of each shot, reading after reading.
        layouts: The qubit that was read, by (layout, bit); -1 where readout is not corrected.
        layout_of: The layout of each row.
    """

    rows: np.ndarray
    sizes: np.ndarray
    shots: np.ndarray
    packed: np.ndarray
    counts: np.ndarray
    bins: np.ndarray
    layouts: np.ndarray
    layout_of: np.ndarray

    @classmethod
    def collect(cls, results: Results, rows: np.ndarray) -> AllReadings:
        """Gather the readings of the given rows, which must be distinct and ascending."""
        runs_by_row = [results.packed_shots(row) for row in rows.tolist()]
        num_bytes = max(runs[0].shape[1] for runs in runs_by_row)
        by_row = [_read_row(runs, num_bytes) for runs in runs_by_row]
        packed, counts, bins = (np.concatenate(part) for part in zip(*by_row))
        layouts, layout_of = _layouts(results, rows, 8 * num_bytes)
        sizes = np.array([len(row_counts) for _, row_counts, _ in by_row])
        return cls(
            rows=rows,
            sizes=sizes,
            shots=np.add.reduceat(counts, _starts(sizes)),
            packed=np.ascontiguousarray(packed.T),
            counts=counts,
            bins=bins,
            layouts=layouts,
            layout_of=layout_of,
        )

    @cached_property
    def first_readings(self) -> np.ndarray:
        return _starts(self.sizes)

    @cached_property
    def first_shots(self) -> np.ndarray:
        return _starts(self.shots)


class Readings:
    """The readings of the given rows, in that order. A row may be given more than once.

    In the arrays that its methods take and give, the last axis is the row or the reading.
    """

    def __init__(self, source: AllReadings, rows: np.ndarray) -> None:
        self._source = source
        self._places = np.searchsorted(source.rows, rows)
        self._sizes = source.sizes[self._places]
        self._starts = _starts(self._sizes)
        self._index = _ranges(source.first_readings[self._places], self._sizes)
        self._counts = source.counts[self._index]
        self._bytes: dict[int, np.ndarray] = {}
        self.rows = rows
        self.shots = source.shots[self._places]
        self.layouts = source.layouts
        self.layout_of = source.layout_of[self._places]
        # Each reading's share of its row's shots.
        self.shares = self._counts / self.per_reading(self.shots)

    def __len__(self) -> int:
        return len(self._index)

    def patterns(self, bits: list[int]) -> np.ndarray:
        """Return the given bits of each reading as an integer, with the first bit lowest."""
        patterns = np.zeros(len(self), dtype=np.min_scalar_type(2 ** len(bits) - 1))
        for bit in reversed(bits):
            byte, position = divmod(bit, 8)
            if byte not in self._bytes:
                self._bytes[byte] = self._source.packed[byte][self._index]
            patterns = 2 * patterns + ((self._bytes[byte] >> position) & 1)
        return patterns.astype(np.intp)

    def per_reading(self, by_row: np.ndarray) -> np.ndarray:
        """Repeat each row's value for each of its readings."""
        return np.repeat(by_row, self._sizes, axis=-1)

    def mean(self, by_reading: np.ndarray) -> np.ndarray:
        """Return the mean over each row's shots."""
        return np.add.reduceat(by_reading * self.shares, self._starts, axis=-1)

    def largest(self, by_reading: np.ndarray) -> np.ndarray:
        """Return the maximum over each row's readings."""
        return np.maximum.reduceat(by_reading, self._starts, axis=-1)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Return the indices of the given rows' readings. This object's own rows must ascend."""
        places = np.searchsorted(self.rows, rows)
        return _ranges(self._starts[places], self._sizes[places])

    def sum_by_bin(self, by_reading: np.ndarray) -> np.ndarray:
        """Sum values by (observable, reading) over all rows' shots, into (observable, bin)."""
        return np.array([self._shots_by_bin @ values for values in by_reading])

    @cached_property
    def _shots_by_bin(self) -> sparse.csc_array:
        """The number of shots, by (bin, reading)."""
        shots = _ranges(self._source.first_shots[self._places], self.shots)
        bounds = np.concatenate([[0], np.cumsum(self._counts)])
        ones = np.ones(len(shots))
        return sparse.csc_array(
            (ones, self._source.bins[shots], bounds), (POSITION_BINS, len(self))
        )


def _read_row(runs: list[np.ndarray], num_bytes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a row's readings by (reading, byte), their counts, and the bins of their shots."""
    # Qiskit puts the lowest byte last.
    packed = np.concatenate(runs)[:, ::-1]
    if packed.shape[1] < num_bytes:
        packed = np.pad(packed, [(0, 0), (0, num_bytes - packed.shape[1])])
    bins = np.concatenate([np.arange(len(run)) % POSITION_BINS for run in runs]).astype(np.int16)
    if len(packed) <= _MAX_UNSORTED_SHOTS:
        return packed, np.ones(len(packed), dtype=int), bins
    order = np.lexsort(packed.T)
    packed = packed[order]
    changes = (packed[1:] != packed[:-1]).any(axis=1)
    firsts = np.flatnonzero(np.concatenate([[True], changes]))
    return packed[firsts], np.diff(firsts, append=len(packed)), bins[order]


def _layouts(results: Results, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct measured qubits by (layout, bit), and the layout of each row."""
    numbers: dict[tuple[int, ...], int] = {}
    layout_of = []
    for row in rows.tolist():
        qubits = results.read_qubits(row)
        layout = () if qubits is None else tuple(qubits.tolist())
        layout_of.append(numbers.setdefault(layout, len(numbers)))
    layouts = np.full((len(numbers), width), -1)
    for layout, number in numbers.items():
        layouts[number, : len(layout)] = layout
    return layouts, np.array(layout_of)


def _starts(sizes: np.ndarray) -> np.ndarray:
    """Return the offsets of consecutive segments of these sizes."""
    return np.cumsum(sizes) - sizes


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate ``range(start, start + size)`` over the pairs of starts and sizes."""
    return np.repeat(starts - _starts(sizes), sizes) + np.arange(sizes.sum())
