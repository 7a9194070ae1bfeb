"""Sparse sums of Pauli strings, taken backward through one transfer matrix at a time.

A string is stored in 64-bit *keys*, each with a base-4 digit for 32 *slots*. The caller gives a
slot only to the qubits that the sum has reached, so strings stay short however wide the circuit is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import limits
from .transfer import IDENTITY, product_vector

_SLOTS_PER_KEY = 32
_SLOTS_PER_BYTE = 4
_BATCH_ENTRIES = 2**16
"""The coefficients that are transformed at once. More would leave the processor's cache, and fewer
would add Python's overhead."""
_MANY_STRINGS = 20_000
"""Larger sums use single precision, whose rounding is far below what such sums drop."""
_STRINGS_PER_BLOCK = 4000
"""Fewer strings for each block of a matrix do not repay the overhead of taking them one by one.
On the XXZ chain of the ``monoprop`` benchmark, blocks save a quarter of the time of large sums."""
_LEAST_HASH_BITS = 16
"""A hash table of this size fits the cache, and spares small sums most of their collisions."""
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=61, dtype=np.uint64) * 2 + 1
"""Odd numbers to hash by. No result depends on which, beyond the order of a sum."""
_LOW_BITS = np.uint64(0x5555_5555_5555_5555)

_Keys = list[np.ndarray]
"""For each 32 slots, the key of every string."""


class TooManyStrings(Exception):
    """A sum has outgrown ``limits.STRINGS``."""


class Truncation(NamedTuple):
    """Sums over the strings that one transfer matrix dropped, and the work that it took.

    Attributes:
        work: About the nanoseconds on one core.
        full_sizes: The sum of the coefficients' absolute values, without the discount.
        full_squares: The sum of their squares, without the discount.
        dropped_squares: The sum of their squares as they are stored, with the discount.
        dropped_value: The strings' expectation value in the product of the slots' states.
    """

    work: float
    full_sizes: float
    full_squares: float
    dropped_squares: float
    dropped_value: float


class StringTerms(NamedTuple):
    """Strings and their coefficients. A string may occur twice until a matrix acts on it."""

    keys: _Keys
    coefficients: np.ndarray

    def lengths(self) -> np.ndarray:
        """Return the Pauli weight of each string: the number of slots on which it acts."""
        return _lengths(self.keys)


class _MatrixBlock(NamedTuple):
    """Some rows of a transfer matrix, and the columns in which they have entries."""

    rows: np.ndarray
    columns: np.ndarray
    transposed: np.ndarray


class BlockedMatrix:
    """A transfer matrix that preserves the trace, prepared to act on sparse sums many times."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix
        self._whole = self._block(np.arange(len(matrix)))

    def split(self, members: np.ndarray) -> Iterator[tuple[_MatrixBlock, Any, np.ndarray]]:
        """Sort strings by block, given the number of each on the matrix's qubits.

        Yields a block, the positions of its strings, and their rows in it. No string is the
        identity. A symmetry makes the blocks small, and so spares most products with zero.
        """
        most_blocks = len(members) // _STRINGS_PER_BLOCK
        if most_blocks < 2 or not 1 < len(self._blocks) <= most_blocks:
            yield self._whole, slice(None), members
            return
        block_of, row_of = np.full((2, len(self._matrix)), -1)
        for number, block in enumerate(self._blocks):
            block_of[block.rows], row_of[block.rows] = number, np.arange(len(block.rows))
        block_by_string = block_of.astype(np.int16).take(members, mode="wrap")
        for number, block in enumerate(self._blocks):
            (chosen,) = (block_by_string == number).nonzero()
            yield block, chosen, row_of.take(members[chosen], mode="wrap")

    @cached_property
    def _blocks(self) -> list[_MatrixBlock]:
        """Groups of rows that share no column, as a symmetry gives. Rows of zeros are left out."""
        pattern = sparse.csr_array(self._matrix[1:] != 0)
        _, labels = connected_components(pattern @ pattern.T, directed=False)
        # Rows that stand alone are cheaper together.
        labels[np.bincount(labels)[labels] == 1] = -1
        is_used = self._matrix[1:].any(axis=1)
        groups = (is_used & (labels == label) for label in np.unique(labels[is_used]))
        return [self._block(1 + np.flatnonzero(group)) for group in groups]

    def _block(self, rows: np.ndarray) -> _MatrixBlock:
        (columns,) = self._matrix[rows].any(axis=0).nonzero()
        return _MatrixBlock(rows, columns, self._matrix[rows].T[columns])


class StringSum:
    """An observable as a sum of Pauli strings, from which small ones are dropped.

    Each coefficient is stored times ``discount`` to the power of its string's length, so that one
    threshold drops long strings sooner. The sum also holds a state for each slot, in whose product
    the dropped strings are evaluated. ``terms`` is replaced, and never changed in place.
    """

    def __init__(self, factors: Sequence[np.ndarray], discount: float = 1.0) -> None:
        """Start from the product of ``factors[slot][letter]``, which include the discount."""
        self._discount = discount
        self._states: dict[int, np.ndarray] = {}
        # By byte of the keys and then by its value, the product of the states of its slots.
        self._tables: dict[int, np.ndarray] = {}
        keys = [np.zeros(1, dtype=np.uint64)] * (max(len(factors) - 1, 0) // _SLOTS_PER_KEY + 1)
        coefficients = np.ones(1)
        for slot, factor in enumerate(factors):
            (letters,) = np.nonzero(factor)
            if len(coefficients) * len(letters) > limits.STRINGS:
                raise TooManyStrings
            patterns = _patterns((slot,), len(keys))
            keys = [(new[letters, None] | old).ravel() for old, new in zip(keys, patterns)]
            coefficients = np.outer(factor[letters], coefficients).ravel()
        self.terms = StringTerms(keys, coefficients)

    def set_state(self, slot: int, state: np.ndarray) -> None:
        """Set a slot's expectation values of I, X, Y and Z, each divided by its discount."""
        self._states[slot] = state
        self._tables.pop(slot // _SLOTS_PER_BYTE, None)

    def occupied(self) -> int:
        """Return a number whose base-4 digit is nonzero for each slot on which some string acts."""
        keys = self.terms.keys
        return sum(int(np.bitwise_or.reduce(own)) << 64 * n for n, own in enumerate(keys))

    def cross(self, matrix: BlockedMatrix, slots: tuple[int, ...], threshold: float) -> Truncation:
        """Go back through ``matrix[string after, string before]``, and drop what comes out small.

        The matrix must include the discount, and the states of its slots must be those before it.

        Raises:
            TooManyStrings: If more than ``limits.STRINGS`` would be left.
        """
        keys, coefficients = self.terms
        while max(slots) >= _SLOTS_PER_KEY * len(keys):
            keys = [*keys, np.zeros(len(coefficients), dtype=np.uint64)]
        masks = [pattern[-1] for pattern in _patterns(slots, len(keys))]
        is_touched, *others = [(own & mask) != 0 for own, mask in zip(keys, masks) if mask]
        for other in others:
            is_touched |= other
        (touched,), (untouched,) = is_touched.nonzero(), (~is_touched).nonzero()
        if len(touched) > _MANY_STRINGS:
            coefficients = coefficients.astype(np.float32, copy=False)
        pieces = [StringTerms(_take(keys, untouched), coefficients.take(untouched, mode="wrap"))]

        # Strings that differ only on these slots form a family, whose members the matrix mixes.
        rests, coefficients = _take(keys, touched), coefficients.take(touched, mode="wrap")
        members = _members(rests, slots)
        for own, mask in zip(rests, masks):
            own &= ~mask
        rounding = float(np.finfo(coefficients.dtype).eps)
        dropped = np.array([rounding, rounding**2, rounding**2, 0.0])
        work = 8e4 + len(keys) * (5e4 + 5 * len(is_touched) + 40 * len(touched))
        for block, chosen, rows in matrix.split(members):
            families, family_of = _distinct([own[chosen] for own in rests])
            shape = len(families[0]), len(block.rows)
            table = _as_table(coefficients[chosen], family_of, rows, shape)
            dropped += self._transform(table, families, block, slots, threshold, pieces)
            work += 4 * shape[0] * shape[1]
        self.terms = StringTerms(
            [np.concatenate(own) for own in zip(*(piece.keys for piece in pieces))],
            np.concatenate([piece.coefficients for piece in pieces]),
        )
        return Truncation(work, *dropped.tolist())

    def _transform(
        self,
        table: np.ndarray,
        families: _Keys,
        block: _MatrixBlock,
        slots: tuple[int, ...],
        threshold: float,
        pieces: list[StringTerms],
    ) -> tuple[float, float, float, float]:
        """Multiply ``table[family, member]`` by a block, and append large terms to ``pieces``.

        Returns the four sums of a :class:`Truncation` over the other terms.
        """
        dtype, outputs = table.dtype, block.columns
        room = limits.STRINGS - sum(len(piece.coefficients) for piece in pieces)
        transposed = block.transposed.astype(dtype, copy=False)
        patterns = _take(_patterns(slots, len(families)), outputs)
        # A string's value and its discount are each a family's factor times a member's.
        member_values = product_vector([self._states[slot] for slot in slots])[outputs]
        family_values = self._values(families).astype(dtype, copy=False)
        undiscounts = _undiscounts(self._discount, len(families), dtype)
        member_factors = undiscounts.take(_member_lengths(len(slots))[outputs])
        family_factors = undiscounts.take(_lengths(families), mode="wrap")

        full_sizes = full_squares = squares = value = 0.0
        batch_size = max(_BATCH_ENTRIES // len(outputs), 512)
        for start in range(0, table.shape[0], batch_size):
            rows = slice(start, start + batch_size)
            # By (member, family), so that every sum runs along the long axis.
            mixed = np.ascontiguousarray(transposed @ table[rows].T)
            flat, sizes, width = mixed.ravel(), np.abs(mixed), mixed.shape[1]
            (large,) = (sizes.ravel() > threshold).nonzero()
            room -= len(large)
            if room < 0:
                raise TooManyStrings
            member = large // width
            keys = _take([own[rows] for own in families], large - member * width)
            for own, pattern in zip(keys, patterns):
                own |= pattern.take(member, mode="wrap")
            pieces.append(StringTerms(keys, flat.take(large, mode="wrap")))
            flat[large] = 0.0
            np.abs(mixed, out=sizes)
            factors = family_factors[rows]
            value += float(member_values @ (mixed @ family_values[rows]))
            squares += float(flat @ flat)
            full_sizes += float(member_factors @ (sizes @ factors))
            full_squares += float(member_factors**2 @ (np.square(mixed, out=sizes) @ factors**2))
        return full_sizes, full_squares, squares, value

    def _values(self, strings: _Keys) -> np.ndarray:
        """Return the expectation value of each string in the product of the slots' states."""
        values = np.ones(len(strings[0]))
        for number, keys in enumerate(strings):
            in_bytes = keys.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
            used = int(np.bitwise_or.reduce(keys))
            for byte in range(8):
                if used >> 8 * byte & 255:
                    values *= self._table(8 * number + byte).take(in_bytes[:, byte], mode="wrap")
        return values

    def _table(self, byte: int) -> np.ndarray:
        if byte not in self._tables:
            slots = range(_SLOTS_PER_BYTE * byte, _SLOTS_PER_BYTE * (byte + 1))
            self._tables[byte] = product_vector([self._states.get(s, IDENTITY) for s in slots])
        return self._tables[byte]


@lru_cache(maxsize=64)
def _undiscounts(discount: float, num_keys: int, dtype: np.dtype) -> np.ndarray:
    """Return, by the length of a string, the factor that undoes its discount."""
    factors = discount ** -np.arange(_SLOTS_PER_KEY * num_keys + 1.0)
    # No string that long survives a threshold, but the factor's square must stay finite.
    return np.minimum(factors, np.finfo(dtype).max ** 0.4).astype(dtype)


@cache
def _member_lengths(size: int) -> np.ndarray:
    return _lengths([np.arange(4**size, dtype=np.uint64)])


def _lengths(strings: _Keys) -> np.ndarray:
    lengths = np.zeros(len(strings[0]), dtype=np.intp)
    for keys in strings:
        lengths += np.bitwise_count((keys | keys >> 1) & _LOW_BITS)
    return lengths


def _as_table(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Add up values by (row, column). A table for more than two slots is mostly empty."""
    if shape[1] > 16:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    table = np.zeros(shape, dtype=values.dtype)
    places = rows * shape[1]
    places += columns
    np.add.at(table.ravel(), places, values)
    return table


def _take(strings: _Keys, numbers: np.ndarray) -> _Keys:
    # Here and elsewhere the indices are in range, and "wrap" only skips NumPy's check of that.
    return [keys.take(numbers, mode="wrap") for keys in strings]


def _members(strings: _Keys, slots: Sequence[int]) -> np.ndarray:
    """Return the number of each string on these slots alone."""
    members = np.zeros(len(strings[0]), dtype=np.uint64)
    for slot in reversed(slots):
        key, digit = divmod(slot, _SLOTS_PER_KEY)
        letters = strings[key] >> 2 * digit
        letters &= 3
        members <<= 2
        members |= letters
    return members.view(np.int64)


@lru_cache(maxsize=1024)
def _patterns(slots: tuple[int, ...], num_keys: int) -> _Keys:
    """Return all the strings on these slots, in the order of their numbers."""
    numbers = np.arange(4 ** len(slots), dtype=np.uint64)
    patterns = [np.zeros_like(numbers) for _ in range(num_keys)]
    for position, slot in enumerate(slots):
        key, digit = divmod(slot, _SLOTS_PER_KEY)
        patterns[key] |= (numbers >> 2 * position & 3) << 2 * digit
    return patterns


def _distinct(strings: _Keys) -> tuple[_Keys, np.ndarray]:
    """Return the distinct strings, and each string's number among them."""
    leaders = _leaders(strings, 0)
    (distinct,) = (leaders == np.arange(len(leaders))).nonzero()
    numbers = np.empty(len(leaders), dtype=np.intp)
    numbers[distinct] = np.arange(len(distinct))
    return _take(strings, distinct), numbers.take(leaders, mode="wrap")


def _leaders(strings: _Keys, attempt: int) -> np.ndarray:
    """Return, for each string, the position of one that stands for all its equals.

    A hash table is faster than sorting. The strings that lose their cell to another try again.
    """
    count = len(strings[0])
    bits = max(count.bit_length() + 1, _LEAST_HASH_BITS)
    hashes = strings[0] * _MULTIPLIERS[attempt % len(_MULTIPLIERS)]
    for number, keys in enumerate(strings[1:], attempt + 1):
        hashes ^= hashes >> 32
        hashes += keys
        hashes *= _MULTIPLIERS[number % len(_MULTIPLIERS)]
    hashes >>= 64 - bits
    cells = hashes.view(np.int64)
    table = np.empty(1 << bits, dtype=np.int32)
    table[cells] = np.arange(count, dtype=np.int32)
    leaders = table.take(cells, mode="wrap").astype(np.intp)
    has_lost, *others = [keys.take(leaders, mode="wrap") != keys for keys in strings]
    for other in others:
        has_lost |= other
    (losers,) = has_lost.nonzero()
    if len(losers):
        leaders[losers] = losers.take(_leaders(_take(strings, losers), attempt + 1))
    return leaders
