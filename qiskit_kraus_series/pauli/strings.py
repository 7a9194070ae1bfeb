"""A sum of Pauli strings, taken backward through one transfer at a time.

A string is a few 64-bit keys with a digit for each of 32 *slots*, so that it is no longer than the
part of the circuit which the sum has reached.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import limits
from .transfer import product_vector

_SLOTS_PER_KEY = 32
_SLOTS_PER_BYTE = 4
_BLOCK_ENTRIES = 2**16
"""So many coefficients stay in the processor's cache."""
_MANY_STRINGS = 20_000
"""From here on coefficients have single precision, whose rounding is far below what is dropped."""
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=61, dtype=np.uint64) * 2 + 1
"""Odd numbers to hash by. No result depends on which, beyond the order of a sum."""
_NO_STATE = np.array([1.0, 0.0, 0.0, 0.0])

_Keys = list[np.ndarray]
"""For each 32 slots, the key of every string."""


class TooManyStrings(Exception):
    pass


class Crossing(NamedTuple):
    """The work of one transfer, and sums over the strings that it dropped.

    Those called ``full`` are taken without the discount on long strings.
    """

    work: float
    full_sizes: float
    full_squares: float
    dropped_squares: float
    dropped_value: float


class Strings:
    """A string may stand in the sum more than once, until a transfer acts on it.

    The sum also holds a state for each slot, whose product values the strings that are dropped.
    """

    def __init__(self, factors: Sequence[np.ndarray]) -> None:
        """The product of these sums of I, X, Y and Z, in the first slots."""
        self._keys: _Keys = [np.zeros(1, dtype=np.uint64)]
        self.coefficients = np.ones(1)
        self._states: dict[int, np.ndarray] = {}
        # By byte of the keys and then by its value, the product of the states.
        self._tables: dict[int, np.ndarray] = {}
        self._make_room(len(factors) - 1)
        for slot, factor in enumerate(factors):
            (digits,) = np.nonzero(factor)
            count = len(self.coefficients)
            if count * len(digits) > limits.STRINGS:
                raise TooManyStrings
            if len(digits) > 1:
                self._keys = [np.tile(keys, len(digits)) for keys in self._keys]
            self.coefficients = np.outer(factor[digits], self.coefficients).ravel()
            _write(self._keys, [slot], np.repeat(digits, count))

    def snapshot(self) -> Strings:
        """The sum as it is now. No array is ever changed in place, so none is copied."""
        return copy.copy(self)

    def set_state(self, slot: int, state: np.ndarray) -> None:
        self._states[slot] = state
        self._tables.pop(slot // _SLOTS_PER_BYTE, None)

    def occupied(self) -> int:
        """A number whose digit is nonzero in each slot on which some string acts."""
        return sum(int(np.bitwise_or.reduce(keys)) << 64 * n for n, keys in enumerate(self._keys))

    def lengths(self) -> np.ndarray:
        """For each string, the count of slots on which it acts."""
        return _lengths(self._keys)

    def cross(
        self, matrix: np.ndarray, slots: Sequence[int], threshold: float, discount: float
    ) -> Crossing:
        """Go back through ``matrix[string after, string before]``, and drop what comes out small.

        The states of the slots must be those before the transfer. The coefficients hold a factor
        of ``discount`` for each letter.
        """
        self._make_room(max(slots))
        masks = [np.uint64(0)] * len(self._keys)
        for slot in slots:
            masks[slot // _SLOTS_PER_KEY] |= np.uint64(3 << 2 * (slot % _SLOTS_PER_KEY))
        is_touched = np.zeros(len(self.coefficients), dtype=bool)
        for keys, mask in zip(self._keys, masks):
            if mask:
                is_touched |= (keys & mask) != 0
        touched, untouched = np.flatnonzero(is_touched), np.flatnonzero(~is_touched)

        # Strings that differ only on these slots form a family, which the matrix mixes.
        own = _take(self._keys, touched)
        members = _read(own, slots)
        families, family_of = _distinct([keys & ~mask for keys, mask in zip(own, masks)])
        shape = len(families[0]), len(matrix)
        if len(touched) > _MANY_STRINGS:
            self.coefficients = self.coefficients.astype(np.float32, copy=False)
        table = _as_table(self.coefficients.take(touched), family_of, members, shape)
        local_state = product_vector([self._states[slot] for slot in slots])
        room = limits.STRINGS - len(untouched)
        mixed = _mix(table, matrix, local_state, threshold, room, discount=discount)

        kept = _take(families, mixed.places >> 2 * len(slots))
        _write(kept, slots, mixed.places & (len(matrix) - 1))
        self._keys = [np.concatenate(pair) for pair in zip(_take(self._keys, untouched), kept)]
        self.coefficients = np.concatenate([self.coefficients.take(untouched), mixed.coefficients])
        dropped_value = float(mixed.dropped_values @ self._values(families))
        per_key = 5e4 + 5 * len(is_touched) + 40 * len(touched)
        work = 8e4 + len(self._keys) * per_key + 4 * shape[0] * shape[1]
        rounding = float(np.finfo(table.dtype).eps)
        lengths = _lengths(families)
        undo = (discount ** -np.arange(lengths.max(initial=0) + 1)).take(lengths)
        return Crossing(
            work=work,
            full_sizes=float(mixed.full_sizes @ undo) + rounding,
            full_squares=float(mixed.full_squares @ undo**2) + rounding**2,
            dropped_squares=mixed.dropped_squares + rounding**2,
            dropped_value=dropped_value,
        )

    def _make_room(self, slot: int) -> None:
        while slot >= _SLOTS_PER_KEY * len(self._keys):
            self._keys = [*self._keys, np.zeros(len(self.coefficients), dtype=np.uint64)]

    def _values(self, strings: _Keys) -> np.ndarray:
        """Those of some strings in the product of the slots' states."""
        values = np.ones(len(strings[0]))
        for number, keys in enumerate(strings):
            in_bytes = keys.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
            num_bytes = (int(keys.max(initial=0)).bit_length() + 7) // 8
            for byte in range(num_bytes):
                values *= self._table(8 * number + byte).take(in_bytes[:, byte])
        return values

    def _table(self, byte: int) -> np.ndarray:
        if byte not in self._tables:
            slots = range(_SLOTS_PER_BYTE * byte, _SLOTS_PER_BYTE * (byte + 1))
            self._tables[byte] = product_vector(
                [self._states.get(slot, _NO_STATE) for slot in slots]
            )
        return self._tables[byte]


class _Mixed(NamedTuple):
    """What is kept, with its places in the flattened table; and by family, what is dropped.

    In the ``full`` sums, the discount is undone on the slots of the transfer only.
    """

    places: np.ndarray
    coefficients: np.ndarray
    dropped_values: np.ndarray
    full_sizes: np.ndarray
    full_squares: np.ndarray
    dropped_squares: float


def _mix(
    table: np.ndarray,
    matrix: np.ndarray,
    local_state: np.ndarray,
    threshold: float,
    room: int,
    *,
    discount: float,
) -> _Mixed:
    """The product of ``table[family, member]`` and the matrix, a block of families at a time."""
    num_families, num_members = table.shape
    matrix, local_state = matrix.astype(table.dtype), local_state.astype(table.dtype)
    places, coefficients = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=table.dtype)]
    dropped_values, full_sizes, full_squares = np.empty((3, num_families))
    dropped_squares = 0.0
    undo, undo_squared = _without_discount(num_members, discount, table.dtype)
    block_size = max(_BLOCK_ENTRIES // num_members, 512)
    for start in range(0, num_families, block_size):
        rows = slice(start, start + block_size)
        block = table[rows] @ matrix
        flat = block.ravel()
        sizes = np.abs(flat)
        large = np.flatnonzero(sizes > threshold)
        room -= len(large)
        if room < 0:
            raise TooManyStrings
        places.append(large + start * num_members)
        coefficients.append(flat.take(large))
        flat[large] = sizes[large] = 0.0
        full_sizes[rows] = sizes.reshape(block.shape) @ undo
        full_squares[rows] = np.square(sizes, out=sizes).reshape(block.shape) @ undo_squared
        dropped_values[rows] = flat.reshape(block.shape) @ local_state
        dropped_squares += float(flat @ flat)
    return _Mixed(
        np.concatenate(places),
        np.concatenate(coefficients),
        dropped_values,
        full_sizes,
        full_squares,
        dropped_squares,
    )


@cache
def _without_discount(num_members: int, discount: float, dtype: np.dtype) -> np.ndarray:
    """For each string on a transfer's slots, the factor that undoes its discount and its square."""
    factors = discount ** -_lengths([np.arange(num_members, dtype=np.uint64)])
    return np.array([factors, factors**2], dtype=dtype)


def _lengths(strings: _Keys) -> np.ndarray:
    low_bits = np.uint64(0x5555_5555_5555_5555)
    lengths = np.zeros(len(strings[0]), dtype=np.intp)
    for keys in strings:
        lengths += np.bitwise_count((keys | keys >> 1) & low_bits)
    return lengths


def _as_table(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Values in the same place are added. A table for more than two slots is mostly empty."""
    if shape[1] > 16:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    table = np.zeros(shape, dtype=values.dtype)
    np.add.at(table.ravel(), rows * shape[1] + columns, values)
    return table


def _take(strings: _Keys, numbers: np.ndarray) -> _Keys:
    return [keys.take(numbers) for keys in strings]


def _read(strings: _Keys, slots: Sequence[int]) -> np.ndarray:
    """The number of each string on these slots alone."""
    members = np.zeros(len(strings[0]), dtype=np.uint64)
    for position, slot in enumerate(slots):
        key, digit = divmod(slot, _SLOTS_PER_KEY)
        members |= (strings[key] >> 2 * digit & 3) << 2 * position
    return members.view(np.int64)


def _write(strings: _Keys, slots: Sequence[int], members: np.ndarray) -> None:
    """The opposite of ``_read``, for slots that are empty."""
    numbers = np.arange(4 ** len(slots), dtype=np.uint64)
    patterns: dict[int, np.ndarray] = {}
    for position, slot in enumerate(slots):
        key, digit = divmod(slot, _SLOTS_PER_KEY)
        patterns[key] = patterns.get(key, 0) | (numbers >> 2 * position & 3) << 2 * digit
    for key, pattern in patterns.items():
        strings[key] |= pattern.take(members)


def _distinct(strings: _Keys) -> tuple[_Keys, np.ndarray]:
    """The distinct strings, and each string's number among them."""
    leaders = _leaders(strings, 0)
    distinct = np.flatnonzero(leaders == np.arange(len(leaders)))
    numbers = np.empty(len(leaders), dtype=np.intp)
    numbers[distinct] = np.arange(len(distinct))
    return _take(strings, distinct), numbers.take(leaders)


def _leaders(strings: _Keys, attempt: int) -> np.ndarray:
    """For each string, the position of one that stands for all its equals.

    A hash table is faster than sorting. The strings that lose their cell to another try again.
    """
    count = len(strings[0])
    bits = count.bit_length() + 1
    hashes = np.zeros(count, dtype=np.uint64)
    for number, keys in enumerate(strings):
        if number:
            hashes ^= hashes >> 32
        hashes += keys
        hashes *= _MULTIPLIERS[(attempt + number) % len(_MULTIPLIERS)]
    cells = (hashes >> 64 - bits).view(np.int64)
    table = np.empty(1 << bits, dtype=np.int32)
    table[cells] = np.arange(count, dtype=np.int32)
    leaders = table.take(cells).astype(np.intp)
    has_lost = np.zeros(count, dtype=bool)
    for keys in strings:
        has_lost |= keys.take(leaders) != keys
    losers = np.flatnonzero(has_lost)
    if len(losers):
        leaders[losers] = losers.take(_leaders(_take(strings, losers), attempt + 1))
    return leaders
