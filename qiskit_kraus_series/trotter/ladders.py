"""Ladders of Clifford gates, on given couplers, that take commuting Pauli strings to single qubits.

A rotation about a string is a ladder, a rotation of one qubit, and the ladder in reverse. Here the
ladders of several strings are chosen together, so that most gates between two rotations cancel. For
one string this gives the familiar ladder of CNOTs, and for a rotation of one qubit that depends on
its neighbors it gives the Gray code.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from ..model.forms import PauliString, letters_of, string_of

Links = tuple[tuple[int, int], ...]
"""The pairs of qubits that a gate may couple. They form a tree, which as a rule is a line."""

_BEAM_WIDTH = 48
"""The sequences of gates that the search extends at once, on four qubits. On more it keeps fewer.

Tuned on the terms in test/trotter/test_rotations.py: a wider beam saves them no gate and takes
longer, and a much narrower one adds gates to controlled hopping.
"""


class Gate(NamedTuple):
    """A controlled Pauli gate, which gives the sign -1 where both its letters have the value -1.

    With the letters ZZ it is CZ, and with ZX it is CNOT. Each is its own inverse, and two commute
    if they have the same letter on every qubit that they share.
    """

    qubits: tuple[int, ...]
    letters: str

    def commutes_with(self, other: Gate) -> bool:
        """Return whether the two gates have the same letter on every qubit that they share."""
        own = dict(zip(self.qubits, self.letters))
        return all(own.get(q, letter) == letter for q, letter in zip(other.qubits, other.letters))


class Ladder(NamedTuple):
    """``gates`` that turn a Pauli string into ``sign`` times one ``letter`` on one ``qubit``."""

    gates: tuple[Gate, ...]
    qubit: int
    letter: str
    sign: int


class _Walk(NamedTuple):
    """A sequence of gates, in the course of which the strings reach single qubits one by one.

    Attributes:
        pending: The gates that have not cancelled, and so must be undone at the end.
        waiting: Each string that has not reached a single qubit yet, with what it has become.
        reached: Each other string, with the gates that were pending when it reached one.
        unusual: How many of the gates' letters were not the preferred one of their qubit.
    """

    pending: tuple[Gate, ...]
    waiting: tuple[tuple[PauliString, PauliString], ...]
    reached: tuple[tuple[PauliString, tuple[Gate, ...]], ...] = ()
    unusual: int = 0

    def settled(self) -> _Walk:
        """Return the walk with the strings that are now on a single qubit counted as reached."""
        done = [string for string, (x, z) in self.waiting if (x | z).bit_count() == 1]
        if not done:
            return self
        waiting = tuple(pair for pair in self.waiting if pair[0] not in done)
        reached = self.reached + tuple((string, self.pending) for string in done)
        return self._replace(waiting=waiting, reached=reached)


@lru_cache(maxsize=256)
def ladders_for(
    strings: tuple[PauliString, ...], links: Links, preferred: str
) -> dict[PauliString, Ladder]:
    """Return a ladder for each string, in an order in which few gates remain between them.

    This is a beam search. Among equally short results it takes the one whose gates most often have
    the letter ``preferred[qubit]``, since those may cancel against the gates of neighboring terms.
    The result is cached, so callers must not change it.
    """
    beam = [_Walk((), tuple((string, string) for string in strings)).settled()]
    best, least, length = beam[0], (float("inf"), 0, 0), 0

    def distances(walk: _Walk) -> list[int]:
        return [_distance(x | z, links) for _, (x, z) in walk.waiting]

    while True:
        for walk in (walk for walk in beam if not walk.waiting):
            cost = length + len(walk.pending), walk.unusual, _depth(walk.pending)
            if cost < least:
                best, least = walk, cost
        length += 1
        longer: dict[object, _Walk] = {}
        for walk in (new for old in beam for new in _extended(old, links, preferred)):
            if length + len(walk.pending) <= least[0]:
                key = walk.waiting, frozenset(walk.pending)
                if key not in longer or walk.unusual < longer[key].unusual:
                    longer[key] = walk
        if not longer:
            return {string: _ladder(string, gates) for string, gates in best.reached}
        # Some gate always brings the nearest string nearer, so with this walk the search ends.
        greedy = min(longer.values(), key=lambda w: (len(w.waiting), min(distances(w), default=0)))
        ranked = sorted(
            longer.values(),
            key=lambda w: (sum(distances(w)) + len(w.waiting) + len(w.pending), w.unusual),
        )
        beam = [*ranked[: 3 * _BEAM_WIDTH // max(len(links), 3)], greedy]


def _extended(walk: _Walk, links: Links, preferred: str) -> Iterator[_Walk]:
    """Yield the walk with each further gate that changes a waiting string."""
    for gate in _gates_on(links):
        first, second = _factors(gate)
        waiting = tuple((own, _conjugated(now, first, second)) for own, now in walk.waiting)
        if waiting != walk.waiting:
            unusual = sum(preferred[q] != letter for q, letter in zip(gate.qubits, gate.letters))
            pending = _followed_by(walk.pending, gate)
            yield _Walk(pending, waiting, walk.reached, walk.unusual + unusual).settled()


@lru_cache(maxsize=256)
def _gates_on(links: Links) -> list[Gate]:
    return [Gate(link, a + b) for link in links for a, b in product("ZXY", repeat=2)]


@lru_cache(maxsize=1024)
def _factors(gate: Gate) -> list[PauliString]:
    """Return the gate's two letters, each as a Pauli string."""
    return [string_of(letter, [qubit]) for qubit, letter in zip(gate.qubits, gate.letters)]


def _conjugated(string: PauliString, first: PauliString, second: PauliString) -> PauliString:
    """Return what a gate with these two letters makes of a string, up to the sign.

    A string that anticommutes with one of the letters is multiplied by the other.
    """
    x, z = string
    if (x & first[1]) ^ (z & first[0]):
        x, z = x ^ second[0], z ^ second[1]
    if (x & second[1]) ^ (z & second[0]):
        x, z = x ^ first[0], z ^ first[1]
    return x, z


def _followed_by(gates: tuple[Gate, ...], gate: Gate) -> tuple[Gate, ...]:
    """Return the gates with one more, which cancels an equal one that it can be commuted to."""
    for index in reversed(range(len(gates))):
        if gates[index] == gate:
            return gates[:index] + gates[index + 1 :]
        if not gate.commutes_with(gates[index]):
            break
    return (*gates, gate)


@lru_cache(maxsize=4096)
def _distance(support: int, links: Links) -> int:
    """Return the gates that take a string on the qubits of this mask to a single qubit.

    Each link between its qubits takes one, and each qubit between them that it skips one more.
    """
    while True:
        degrees = Counter(qubit for link in links for qubit in link)
        idle = {q for q, degree in degrees.items() if degree == 1 and not support >> q & 1}
        if not idle:
            return 2 * len(links) + 1 - support.bit_count()
        links = tuple(link for link in links if idle.isdisjoint(link))


def _depth(gates: tuple[Gate, ...]) -> int:
    depths: dict[int, int] = {}
    for gate in gates:
        depths |= dict.fromkeys(gate.qubits, 1 + max(depths.get(q, 0) for q in gate.qubits))
    return max(depths.values(), default=0)


def _ladder(string: PauliString, gates: tuple[Gate, ...]) -> Ladder:
    """Return the ladder of gates that take the string to a single qubit, with the sign."""
    sign = 1
    for gate in gates:
        letters = letters_of(string)
        pairs = [letters.get(qubit, own) + own for qubit, own in zip(gate.qubits, gate.letters)]
        # CZ takes XX to YY, but XY to -YX: the sign turns if just one pair is in cyclic order.
        if all(pair[0] != pair[1] for pair in pairs) and (pairs[0] in "XYZX") != (
            pairs[1] in "XYZX"
        ):
            sign = -sign
        string = _conjugated(string, *_factors(gate))
    ((qubit, letter),) = letters_of(string).items()
    return Ladder(gates, qubit, letter, sign)
