"""The value of a tally's words at every reading: filtered, renamed and corrected for readout.

A word is a product of functions of a few bits each. Each is tabulated and corrected, and then
looked up for all readings at once. The *trace* is the word of the identity: 1 where the filters
pass. Any other word is the trace times a factor for each group of bits that the word touches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..records import SamplerTally
from .readings import Readings

_PARITY = np.array([1.0, -1.0])
_IS = np.eye(2)
"""``_IS[b]`` is the function of a bit that is 1 at the value b."""
_GROUP_BITS = 8

Calibration = np.ndarray | None
"""The inverse of each qubit's readout by (qubit, reading, state), or ``None`` for no correction."""
Factors = dict[int, np.ndarray]
"""A function of each of some bits, as its values at 0 and 1."""


@dataclass(frozen=True, eq=False)
class _Group:
    """Bits that are looked up together. Entries that treat them alike share a *variant*.

    Attributes:
        qubits: The qubits that were read, by (variant, bit).
        outcomes: What a pattern of the bits stands for, by (variant, pattern).
        allowed: 0 where such a shot is discarded and 1 elsewhere, by (variant, pattern).
        seen: The positions in a flattened table of those axes that some reading needs.
        codes: For each reading, which of ``seen`` it needs.
    """

    bits: list[int]
    qubits: np.ndarray
    outcomes: np.ndarray
    allowed: np.ndarray
    seen: np.ndarray
    codes: np.ndarray

    def tabulate(self, factors: Factors, calibrations: list[Calibration]) -> np.ndarray:
        """The product of the factors on these bits, by (calibration, code)."""
        table = self.allowed
        for position, bit in enumerate(self.bits):
            if bit in factors:
                table = table * factors[bit][(self.outcomes >> position) & 1]
        return np.array([self._corrected(table, one).ravel()[self.seen] for one in calibrations])

    def _corrected(self, table: np.ndarray, calibration: Calibration) -> np.ndarray:
        if calibration is None:
            return table
        for position, qubits in enumerate(self.qubits.T):
            # By (variant, higher bits, this bit, lower bits).
            table = calibration[qubits, None] @ table.reshape(len(qubits), -1, 2, 1 << position)
        return table


class Words:
    """A tally's words at the readings of some entries, under each of the calibrations.

    Attributes:
        trace: By (calibration, reading).
    """

    def __init__(
        self,
        tally: SamplerTally,
        entries: np.ndarray,
        readings: Readings,
        calibrations: list[Calibration],
    ) -> None:
        self._tally = tally
        self._readings = readings
        self._calibrations = calibrations
        self._blocks: list[_Group] = []
        self._block_traces: list[np.ndarray] = []
        self._block_of: dict[int, int] = {}
        self.trace = np.ones((len(calibrations), len(readings)))
        for codes, table in self._plain_tables(dict.fromkeys(tally.filters, _IS[0])):
            self._filter(codes, table)
        for number, bits in enumerate(tally.blocks):
            block = _block_group(tally, bits, tally.table_of[entries, number], readings)
            self._blocks.append(block)
            self._block_traces.append(self._nonzero_trace(block))
            self._block_of = dict.fromkeys(bits, number) | self._block_of
            if tally.discard:
                self._filter(block.codes, self._block_traces[-1])

    def evaluate(self, word: int) -> Iterator[np.ndarray]:
        """For each calibration, the word's value at every reading."""
        tables = list(self._tables(word))
        for calibration, values in enumerate(self.trace):
            for codes, table in tables:
                values = values * table[calibration][codes]
            yield values

    def _filter(self, codes: np.ndarray, table: np.ndarray) -> None:
        for trace, values in zip(self.trace, table):
            trace *= values[codes]

    def _tables(self, word: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each group that the word touches: the codes, and the factor on the trace."""
        factors = dict.fromkeys(self._tally.strings[word], _PARITY)
        if self._tally.projectors:
            factors |= {bit: _IS[value] for bit, value in self._tally.projectors[word]}
        for number in {self._block_of[bit] for bit in factors if bit in self._block_of}:
            block = self._blocks[number]
            trace = self._block_traces[number]
            own = {bit: f for bit, f in factors.items() if self._block_of.get(bit) == number}
            table = block.tabulate(own, self._calibrations)
            # The word takes the place of the identity on this block.
            yield block.codes, np.divide(table, trace, out=np.zeros(table.shape), where=trace != 0)
        yield from self._plain_tables(
            {bit: factor for bit, factor in factors.items() if bit not in self._block_of}
        )

    def _plain_tables(self, factors: Factors) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The codes and the tables of factors on bits that stand for themselves."""
        bits = list(factors)
        for start in range(0, len(bits), _GROUP_BITS):
            group = _plain_group(bits[start : start + _GROUP_BITS], self._readings)
            yield group.codes, group.tabulate(factors, self._calibrations)

    def _nonzero_trace(self, block: _Group) -> np.ndarray:
        """A block's factor in the trace, which is 0 only where every word is."""
        trace = block.tabulate({}, self._calibrations)
        # Corrections may cancel exactly here and not in a word. Leave a rounding error instead.
        sizes = [None if one is None else np.abs(one) for one in self._calibrations]
        if (trace == 0).any():
            trace = np.where(trace == 0, np.finfo(float).eps * block.tabulate({}, sizes), trace)
        return trace


def _plain_group(bits: list[int], readings: Readings) -> _Group:
    """Bits that stand for themselves, with a variant for each layout."""
    layouts, variant_of = _renumber(readings.layout_of, len(readings.layouts))
    outcomes = np.tile(np.arange(1 << len(bits)), (len(layouts), 1))
    seen, codes = _codes(bits, variant_of, len(layouts), readings)
    qubits = readings.layouts[layouts][:, bits]
    return _Group(bits, qubits, outcomes, np.ones(outcomes.shape), seen, codes)


def _block_group(
    tally: SamplerTally, bits: list[int], table_of: np.ndarray, readings: Readings
) -> _Group:
    """Bits that were read before their shift, with a variant for each layout and table."""
    keys = readings.layout_of * len(tally.tables) + table_of
    variants, variant_of = np.unique(keys, return_inverse=True)
    layouts, numbers = np.divmod(variants, len(tally.tables))
    tables = np.array([tally.tables[number] for number in numbers])
    outcomes = np.where(tables < 0, -1 - tables, tables)
    allowed = np.where(tally.discard & (tables < 0), 0.0, 1.0)
    seen, codes = _codes(bits, variant_of, len(variants), readings)
    return _Group(bits, readings.layouts[layouts][:, bits], outcomes, allowed, seen, codes)


def _codes(
    bits: list[int], variant_of: np.ndarray, num_variants: int, readings: Readings
) -> tuple[np.ndarray, np.ndarray]:
    """A group's ``seen`` and ``codes``."""
    positions = readings.patterns(bits)
    if num_variants > 1:
        positions += readings.spread(variant_of << len(bits))
    size = num_variants << len(bits)
    if size <= len(readings):
        return np.arange(size), positions
    return _renumber(positions, size)


def _renumber(values: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique`` with its inverse, but without sorting, for integers below ``bound``."""
    occurs = np.zeros(bound, dtype=bool)
    occurs[values] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[values]
