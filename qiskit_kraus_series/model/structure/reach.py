"""Restricting a block, exactly, to the levels that its initial state can reach.

One excitation on a lossy chain of 50 spins, for example, reaches only 51 levels. Those are put on a
few new qubits, and the operators and observables are rewritten to match.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..blocks import Block, Scope
from ..forms import Entries, Form, bits_of
from ..memory.baths import acting_on
from ..numbers import EPS
from ..observables import Word, collect, from_matrix, letter_matrix, moved
from ..sites import qubits_for
from .charge import find_charge, place_levels

MOST_LEVELS = 256
"""The search gives up past this many levels, since no route that gains from it takes more."""

Column = Callable[[int], Iterable[tuple[int, complex]]]
"""Gives the entries of an operator's column as (row, value), in integers that may pass 64 bits."""


def _columns(operator: Form) -> Column:
    """Look up an operator's columns one at a time, without building the matrix of a Pauli sum."""
    if isinstance(operator, Entries):
        order = np.argsort(operator.cols, kind="stable")
        starts = np.searchsorted(operator.cols[order], np.arange(operator.dim + 1))
        rows, values = operator.rows[order].tolist(), operator.values[order].tolist()
        return lambda n: zip(rows[starts[n] : starts[n + 1]], values[starts[n] : starts[n + 1]])
    by_flip = operator.by_flip()

    def column(level: int) -> Iterator[tuple[int, complex]]:
        for flip, terms in by_flip.items():
            value = sum(-v if (level & z).bit_count() & 1 else v for z, v in terms)
            if abs(value) > 4 * EPS * sum(abs(v) for _, v in terms):
                yield level ^ flip, value

    return column


def reachable(block: Block, occupied: Iterable[int]) -> list[int] | None:
    """Find the levels that H, the baths, the jumps and L†L connect to the ``occupied`` ones.

    Returns ``None`` if there are more than ``MOST_LEVELS``.
    """
    couplings = block.memory.couplings if block.memory else ()
    hermitian = [_columns(operator) for operator in (block.hamiltonian, *couplings)]
    jumps = [(_columns(jump), _columns(jump.adjoint())) for jump in block.jumps]
    queue = sorted(set(occupied))
    seen = set(queue)
    for level in queue:
        if len(seen) > MOST_LEVELS:
            return None
        found = {row for column in hermitian for row, _ in column(level)}
        for forward, backward in jumps:
            for row, _ in forward(level):
                found.update([row], (other for other, _ in backward(row)))
        queue += sorted(found - seen)
        seen |= found
    return sorted(seen) if len(seen) <= MOST_LEVELS else None


@dataclass(frozen=True, eq=False)
class Encoding:
    """Where some basis states of a block stand on a new register.

    Attributes:
        qubits: The qubits of the original block.
        levels: The basis states of those qubits that are kept.
        places: For each of these, the basis state of the new register.
        new: The qubits of the new register.
    """

    qubits: tuple[int, ...]
    levels: list[int]
    places: np.ndarray
    new: tuple[int, ...]

    @cached_property
    def place_of(self) -> dict[int, int]:
        return dict(zip(self.levels, self.places.tolist()))

    def restrict(self, operator: Form) -> Entries:
        """The matrix, on the new register, of an operator of the original block."""
        column, place_of = _columns(operator), self.place_of
        entries = [
            (place_of[r], p, v) for n, p in place_of.items() for r, v in column(n) if r in place_of
        ]
        return Entries.of(1 << len(self.new), *zip(*entries))

    def words(self, terms: dict[Word, complex]) -> dict[Word, complex]:
        """Rewrite a sum of words on the original qubits as one on the new qubits."""
        position, entries = {qubit: k for k, qubit in enumerate(self.qubits)}, []
        for (word, coefficient), (level, place) in product(terms.items(), self.place_of.items()):
            images = [(level, coefficient)]
            for qubit, letter in word:
                images = [
                    image for n, v in images for image in _apply(letter, 1 << position[qubit], n, v)
                ]
            entries += [(self.place_of[n], place, v) for n, v in images if n in self.place_of]
        matrix = Entries.of(1 << len(self.new), *zip(*entries))
        return moved(from_matrix(matrix), self.new) if matrix.size else {}


def _apply(letter: str, bit: int, level: int, value: complex) -> list[tuple[int, complex]]:
    """Apply a Pauli or a projector on ``bit`` to value·|level⟩, and return (level, value) pairs."""
    column = letter_matrix(letter)[:, int(level & bit > 0)].tolist()
    return [(level & ~bit | row * bit, entry * value) for row, entry in enumerate(column) if entry]


def encode(block: Block, levels: list[int], first: int) -> tuple[Encoding, Block] | None:
    """Put these levels of a block on new qubits, which are numbered from ``first`` on.

    Returns the encoding and the new block, or ``None`` if that would be no cheaper.
    """
    plain = Encoding(
        block.qubits, levels, np.arange(len(levels)), tuple(range(qubits_for(len(levels))))
    )
    hamiltonian, *jumps = (
        plain.restrict(op).renumbered(np.arange(len(levels)))
        for op in (block.hamiltonian, *block.jumps)
    )
    varying = list(
        bits_of(np.bitwise_or.reduce([level ^ levels[0] for level in levels], dtype=object))
    )
    charges, reached = None, levels
    if block.memory is not None:
        # Its terms are dense in any order of the levels, and each level less shrinks the hierarchy.
        size = qubits_for(len(levels))
        if size == block.num_qubits and len(levels) == len(block.real_levels):
            return None
        places = np.array(levels) if size == block.num_qubits else np.arange(len(levels))
    elif (
        hamiltonian.is_diagonal
        and all(jump.is_ladder for jump in jumps)
        and len(varying) <= qubits_for(MOST_LEVELS)
    ):
        # Packing would spoil the shifts, so only the qubits that never change are dropped.
        if len(varying) == block.num_qubits:
            return None
        fixed, size = levels[0] & ~sum(1 << bit for bit in varying), len(varying)
        levels = [
            fixed | sum((n >> k & 1) << bit for k, bit in enumerate(varying))
            for n in range(1 << size)
        ]
        places = np.arange(1 << size)
    else:
        charge = find_charge(hamiltonian, tuple(jumps))
        charge_bits, index_bits = charge.split()
        if 2**charge_bits * 4**index_bits >= 4 ** qubits_for(len(levels)):
            charge_bits, index_bits = 0, qubits_for(len(levels))
        if len(levels) == 2**block.num_qubits and not charge_bits:
            return None
        # Numbered by their old bits, the levels of a product state stay together.
        keys = np.array(levels if block.num_qubits <= 16 else range(len(levels)))
        size, places = charge_bits + index_bits, place_levels(charge, keys, charge_bits, index_bits)
        charges = np.zeros(1 << size, dtype=int), charge.modulus, index_bits
        charges[0][places] = charge.values
    encoding = Encoding(block.qubits, levels, places, tuple(range(first, first + max(size, 1))))
    hamiltonian, *jumps = map(encoding.restrict, (block.hamiltonian, *block.jumps))
    acting = [number for number, jump in enumerate(jumps) if jump.size]
    kept = tuple(jumps[number] for number in acting)
    drive = block.drive and block.drive.with_jumps(acting).with_operators(encoding.restrict)
    scope = Scope.of_levels(np.array([encoding.place_of[n] for n in reached]), hamiltonian.dim)
    memory = block.memory and acting_on(block.memory.mapped(encoding.restrict), places)
    packed = Block(encoding.new, hamiltonian, kept, block.rates[acting], block.eps, drive, charges)
    return encoding, replace(packed, scope=scope, memory=memory)


def encode_words(
    terms: dict[Word, complex], encodings: list[Encoding], qubit_of: dict[int, int]
) -> dict[Word, complex]:
    """Rewrite an observable under several encodings.

    ``qubit_of`` gives the new number of each qubit that belongs to none of them.
    """
    home = {qubit: n for n, encoding in enumerate(encodings) for qubit in encoding.qubits}
    # Old qubits are marked by negative numbers until their encoding is applied.
    terms = moved(terms, {q: qubit_of.get(q, -1 - q) for word in terms for q, _ in word})
    for number in {home[-1 - q] for word in terms for q, _ in word if q < 0}:
        by_rest: dict[Word, dict[Word, complex]] = defaultdict(dict)
        for word, coefficient in terms.items():
            own = tuple((-1 - q, p) for q, p in word if q < 0 and home[-1 - q] == number)
            rest = tuple((q, p) for q, p in word if q >= 0 or home[-1 - q] != number)
            by_rest[rest][own] = coefficient
        terms = collect(
            (tuple(sorted(rest + word)), coefficient)
            for rest, own in by_rest.items()
            for word, coefficient in (
                own if set(own) == {()} else encodings[number].words(own)
            ).items()
        )
    return terms
