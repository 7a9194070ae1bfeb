"""The value of a tally's operator strings at every reading, filtered and corrected for readout.

A string of Pauli operators and projectors is a product of functions of a few bits each. Each
function is tabulated, corrected for readout errors, and looked up for all readings at once. The
*trace* is the value of the identity: 1 where the ancilla filter passes. Any other string is the
trace times a factor for each group of bits on which it acts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..records import SamplerTally
from .readings import Readings

PARITY = np.array([1.0, -1.0])
PROJECTOR = np.eye(2)
"""``PROJECTOR[b]`` is the function of a bit that is 1 at the value b, and 0 at the other."""
_GROUP_BITS = 8
"""The bits in one lookup table. More make fewer lookups, but each doubles the size of a table."""

ReadoutInverses = np.ndarray | None
"""The inverse of each qubit's readout by (qubit, reading, state), or ``None`` for no correction."""
BitFunctions = dict[int, np.ndarray]
"""A function of each of some bits, as its values at 0 and 1."""


@dataclass(frozen=True, eq=False)
class _BitGroup:
    """Bits that are looked up in one table.

    Entries that read the bits from the same qubits and permute them alike form one *case*.

    Attributes:
        bits: The positions of the bits in a reading.
        qubits: The qubits that were read, by (case, bit).
        outcomes: The outcome for which a pattern of the bits stands, by (case, pattern).
        allowed: 0 where such a shot is discarded and 1 elsewhere, by (case, pattern).
        seen: The positions in a flattened table of those axes that some reading needs.
        codes: For each reading, its index into ``seen``.
    """

    bits: list[int]
    qubits: np.ndarray
    outcomes: np.ndarray
    allowed: np.ndarray
    seen: np.ndarray
    codes: np.ndarray

    def tabulate(self, factors: BitFunctions, calibrations: list[ReadoutInverses]) -> np.ndarray:
        """Return the product of the factors on these bits, by (calibration, code)."""
        table = self.allowed
        for position, bit in enumerate(self.bits):
            if bit in factors:
                table = table * factors[bit][(self.outcomes >> position) & 1]
        return np.array([self._corrected(table, one).ravel()[self.seen] for one in calibrations])

    def _corrected(self, table: np.ndarray, calibration: ReadoutInverses) -> np.ndarray:
        """Apply each qubit's inverse assignment matrix to a table by (case, pattern)."""
        if calibration is None:
            return table
        for position, qubits in enumerate(self.qubits.T):
            # By (case, higher bits, this bit, lower bits).
            table = calibration[qubits, None] @ table.reshape(len(qubits), -1, 2, 1 << position)
        return table


class StringValues:
    """A tally's operator strings at the readings of some entries, under each readout calibration.

    Attributes:
        trace: The value of the identity, by (calibration, reading).
    """

    def __init__(
        self,
        tally: SamplerTally,
        entries: np.ndarray,
        readings: Readings,
        calibrations: list[ReadoutInverses],
    ) -> None:
        self._tally = tally
        self._readings = readings
        self._calibrations = calibrations
        self._blocks: list[_BitGroup] = []
        self._block_traces: list[np.ndarray] = []
        self._block_of: dict[int, int] = {}
        self.trace = np.ones((len(calibrations), len(readings)))
        for codes, table in self._plain_tables(dict.fromkeys(tally.filters, PROJECTOR[0])):
            self._filter(codes, table)
        for number, bits in enumerate(tally.blocks):
            block = _block_group(tally, bits, tally.table_of[entries, number], readings)
            self._blocks.append(block)
            self._block_traces.append(self._nonzero_trace(block))
            self._block_of = dict.fromkeys(bits, number) | self._block_of
            if tally.discard:
                self._filter(block.codes, self._block_traces[-1])

    def evaluate(self, string: int) -> Iterator[np.ndarray]:
        """Yield, for each calibration, the value of the given string at every reading."""
        tables = list(self._tables(string))
        for calibration, values in enumerate(self.trace):
            for codes, table in tables:
                values = values * table[calibration][codes]
            yield values

    def _filter(self, codes: np.ndarray, table: np.ndarray) -> None:
        """Multiply the trace by a table of factors by (calibration, code)."""
        for trace, values in zip(self.trace, table):
            trace *= values[codes]

    def _tables(self, string: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the codes and the table of factors for each group of bits that a string acts on."""
        factors = dict.fromkeys(self._tally.strings[string], PARITY)
        if self._tally.projectors:
            factors |= {bit: PROJECTOR[value] for bit, value in self._tally.projectors[string]}
        for number in {self._block_of[bit] for bit in factors if bit in self._block_of}:
            block = self._blocks[number]
            trace = self._block_traces[number]
            own = {bit: f for bit, f in factors.items() if self._block_of.get(bit) == number}
            table = block.tabulate(own, self._calibrations)
            # The string takes the place of the identity on this block.
            yield block.codes, np.divide(table, trace, out=np.zeros(table.shape), where=trace != 0)
        yield from self._plain_tables(
            {bit: factor for bit, factor in factors.items() if bit not in self._block_of}
        )

    def _plain_tables(self, factors: BitFunctions) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the codes and the tables of factors for bits that need no permutation."""
        bits = list(factors)
        for start in range(0, len(bits), _GROUP_BITS):
            group = _plain_group(bits[start : start + _GROUP_BITS], self._readings)
            yield group.codes, group.tabulate(factors, self._calibrations)

    def _nonzero_trace(self, block: _BitGroup) -> np.ndarray:
        """Return a block's factor in the trace, made nonzero unless every string vanishes too."""
        trace = block.tabulate({}, self._calibrations)
        # Corrections may cancel exactly here and not in a string. Leave a rounding error instead.
        sizes = [None if one is None else np.abs(one) for one in self._calibrations]
        if (trace == 0).any():
            trace = np.where(trace == 0, np.finfo(float).eps * block.tabulate({}, sizes), trace)
        return trace


def _plain_group(bits: list[int], readings: Readings) -> _BitGroup:
    """Group bits that need no permutation, with one case for each layout."""
    layouts, case_of = _renumber(readings.layout_of, len(readings.layouts))
    outcomes = np.tile(np.arange(1 << len(bits)), (len(layouts), 1))
    seen, codes = _codes(bits, case_of, len(layouts), readings)
    qubits = readings.layouts[layouts][:, bits]
    return _BitGroup(bits, qubits, outcomes, np.ones(outcomes.shape), seen, codes)


def _block_group(
    tally: SamplerTally, bits: list[int], table_of: np.ndarray, readings: Readings
) -> _BitGroup:
    """Group bits that are permuted after measurement, with one case for each layout and table."""
    keys = readings.layout_of * len(tally.tables) + table_of
    cases, case_of = np.unique(keys, return_inverse=True)
    layouts, numbers = np.divmod(cases, len(tally.tables))
    tables = np.array([tally.tables[number] for number in numbers])
    outcomes = np.where(tables < 0, -1 - tables, tables)
    allowed = np.where(tally.discard & (tables < 0), 0.0, 1.0)
    seen, codes = _codes(bits, case_of, len(cases), readings)
    return _BitGroup(bits, readings.layouts[layouts][:, bits], outcomes, allowed, seen, codes)


def _codes(
    bits: list[int], case_of: np.ndarray, num_cases: int, readings: Readings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields ``seen`` and ``codes`` of a :class:`_BitGroup`, given each row's case."""
    positions = readings.patterns(bits)
    if num_cases > 1:
        positions += readings.per_reading(case_of << len(bits))
    size = num_cases << len(bits)
    if size <= len(readings):
        return np.arange(size), positions
    return _renumber(positions, size)


def _renumber(values: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique`` and its inverse for integers below ``bound``, without sorting."""
    occurs = np.zeros(bound, dtype=bool)
    occurs[values] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[values]
