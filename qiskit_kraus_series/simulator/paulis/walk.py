"""Taking a word backward through a network once, at one threshold."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...systems.observables import Word
from ..actions import Action, wires_of
from ..work import Watch
from .network import COMPONENTS, Network, in_light_cone, tensor
from .strings import Strings, TooManyStrings

_DISCOUNT = 0.7
"""A string counts this much less for each letter, as long ones seldom have large values."""
_LONG = 10
"""A large string on more wires breaks into countless small ones, whose values may all add up."""
_LARGE = 0.2
_LOOKED_THROUGH = 5000
"""A sum of more strings has spread too thinly to grow one that is long and large."""
_LIKE_STATES = 0.02
"""Guessed states that differ by less value the dropped strings alike."""


class _LongString(Exception):
    pass


class _Stop(NamedTuple):
    """A transfer on a walk, its wires' slots, and the occupied slots after it."""

    number: int
    slots: tuple[int, ...]
    occupied: int


class Walk(NamedTuple):
    """What one threshold gave.

    Attributes:
        value: That of the kept strings, plus the ``guess``.
        guess: The value of the dropped strings in a product of guessed states.
        dropped: Their norm. It adds up in full on the same wires, where signs may repeat.
        lost: An error that their norm does not show. After a long and large string it is the sum
            of their sizes; or else that of all strings, where half of the norm had been dropped.
        depth: The most transfers on any wire.
        size: The most strings at any time.
    """

    value: float
    guess: float
    dropped: float
    lost: float
    depth: int
    size: int
    work: float
    stops: list[_Stop]


class Course:
    """A network as a walk meets it: from the end, and with each wire's start in its first transfer.

    The state of a wire is guessed by running the circuit with all correlations left out.
    ``long_words`` are those that :func:`find_long_words` gives.
    """

    def __init__(self, network: Network, long_words: Collection[Word]) -> None:
        self._long_words = long_words
        self.transfers = network.transfers
        self.last: dict[int, int] = {}
        self.final_states = dict(network.starts)
        # By transfer and then by its wire: the transfer before it or -1, and the state there.
        self.before: list[list[int]] = []
        self.states: list[list[np.ndarray]] = []
        self.kinds: list[Hashable] = []
        self._matrices: dict[Hashable, np.ndarray] = {}
        for number, (wires, matrix, kind) in enumerate(self.transfers):
            states = [self.final_states[wire] for wire in wires]
            before = [self.last.get(wire, -1) for wire in wires]
            starts = (state.tobytes() if n < 0 else None for state, n in zip(states, before))
            self.states.append(states)
            self.before.append(before)
            self.kinds.append((kind, *starts))
            after = matrix @ tensor(states)
            # In a product of states, rounding would otherwise double at every transfer.
            after = np.minimum(np.maximum(after / after[0], -1.0), 1.0)
            for position, wire in enumerate(wires):
                self.final_states[wire] = after[: 4 ** (position + 1) : 4**position].copy()
                self.last[wire] = number

    def likeness(self, word: Word) -> Hashable:
        """Equal for words whose walks may be the same."""
        ends = tuple((letter, self.kinds[self.last[wire]]) for wire, letter in word)
        return word in self._long_words, ends

    def walk(self, word: Word, threshold: float, most_work: float, watch: Watch) -> Walk | None:
        """``None`` if it takes too many strings, or more than ``most_work``."""
        try:
            if word not in self._long_words:
                with suppress(_LongString):
                    return self._walk(word, threshold, most_work, watch, _DISCOUNT)
            return self._walk(word, threshold, most_work, watch, 1.0)
        except TooManyStrings:
            return None

    def repeats(self, word: Word, walk: Walk) -> bool:
        """Whether a word of the same ``likeness`` would meet all that the walk met."""
        front = _Front(self, word)
        met, met_before = [], []
        stops = iter(walk.stops)
        for number, slots in front:
            stop = next(stops, None)
            if stop is None or slots != stop.slots or self.kinds[number] != self.kinds[stop.number]:
                return False
            met += self.states[number]
            met_before += self.states[stop.number]
            front.leave(number, stop.occupied)
        if next(stops, None) is not None:
            return False
        return np.abs(np.subtract(met, met_before)).max(initial=0.0) <= _LIKE_STATES

    def _walk(
        self, word: Word, threshold: float, most_work: float, watch: Watch, discount: float
    ) -> Walk:
        # Coefficients are held times the discount of their strings, over that of the word.
        scales, unit = _scales(discount), discount ** len(word)
        strings = Strings([COMPONENTS[letter] * scales / discount for _, letter in word])
        for slot, (wire, _) in enumerate(word):
            strings.set_state(slot, self.final_states[wire] / scales)
        front = _Front(self, word)
        stops: list[_Stop] = []
        norms: dict[tuple[int, ...], float] = defaultdict(float)
        guess, dropped_sizes, work, size = 0.0, 0.0, 0.0, 0
        share_kept, lost = 1.0, 0.0
        for number, slots in front:
            for slot, state in zip(slots, self.states[number]):
                strings.set_state(slot, state / scales)
            before = strings.snapshot()
            crossing = strings.cross(self._matrix(number, discount), slots, threshold)
            if discount < 1 and _has_long_string(strings, discount, unit):
                raise _LongString
            if share_kept > 0.5:
                squares = float(before.coefficients @ before.coefficients)
                share_kept *= 1 - crossing.dropped_squares / max(squares, crossing.dropped_squares)
                if share_kept <= 0.5:
                    lost = unit * float(np.abs(before.coefficients) @ discount ** -before.lengths())
            guess += unit * crossing.dropped_value
            dropped_sizes += crossing.dropped_sizes
            norms[self.transfers[number].wires] += crossing.dropped_squares**0.5
            size = max(size, len(strings.coefficients))
            work += crossing.work
            watch.did(crossing.work)
            if work > most_work:
                raise TooManyStrings
            stops.append(_Stop(number, slots, strings.occupied()))
            front.leave(number, stops[-1].occupied)
        visits = Counter(wire for stop in stops for wire in self.transfers[stop.number].wires)
        return Walk(
            value=unit * float(strings.coefficients.sum(dtype=float)) + guess,
            guess=guess,
            dropped=float(np.linalg.norm(list(norms.values()))),
            lost=min(lost if discount < 1 else dropped_sizes, 1.0),
            depth=max(visits.values(), default=0),
            size=size,
            work=work,
            stops=stops,
        )

    def _matrix(self, number: int, discount: float) -> np.ndarray:
        """That of a transfer for discounted strings. On a wire that starts, it leaves only I."""
        key = self.kinds[number], discount
        if key not in self._matrices:
            matrix, states = self.transfers[number].matrix, self.states[number]
            for position, before in enumerate(self.before[number]):
                if before < 0:
                    # By (string after, higher wires before, this wire before, lower wires before).
                    parts = matrix.reshape(len(matrix), -1, 4, 4**position)
                    started = np.zeros(parts.shape)
                    started[:, :, 0] = states[position] @ parts
                    matrix = started.reshape(matrix.shape)
            scales = tensor([_scales(discount)] * len(states))
            self._matrices[key] = matrix * scales / scales[:, None]
        return self._matrices[key]


def find_long_words(actions: Sequence[Action], words: Sequence[Word]) -> set[Word]:
    """Those that are long, or that the gates behind the last coupling channel make so."""
    first = len(actions)
    while first and (not actions[first - 1].is_channel or len(actions[first - 1].wires) == 1):
        first -= 1
    spreading = [action for action in actions[first:] if len(action.wires) > 1]
    found = set()
    for word in words:
        wires = {wire for wire, _ in word}
        if len(wires | wires_of(in_light_cone(spreading, wires))) > _LONG:
            found.add(word)
    return found


def _has_long_string(strings: Strings, discount: float, unit: float) -> bool:
    """Whether one is long and large, as when gates spread an observable over a cat state."""
    if len(strings.coefficients) > _LOOKED_THROUGH or strings.occupied().bit_count() <= _LONG:
        return False
    lengths = strings.lengths()
    sizes = unit * np.abs(strings.coefficients) / discount**lengths
    return bool(((lengths > _LONG) & (sizes > _LARGE)).any())


def _scales(discount: float) -> np.ndarray:
    return np.array([1.0, discount, discount, discount])


class _Front:
    """The wires on which the strings act, their slots, and the transfers that come next."""

    def __init__(self, course: Course, word: Word) -> None:
        self._course = course
        self._slot_of = {wire: slot for slot, (wire, _) in enumerate(word)}
        self._free_slots: list[int] = []
        # A heap of the transfers' numbers, negated.
        self._waiting = sorted(-course.last[wire] for wire in self._slot_of)

    def __iter__(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """The number of each transfer that acts on a string, and its wires' slots."""
        previous = None
        while self._waiting:
            number = -heapq.heappop(self._waiting)
            wires = self._course.transfers[number].wires
            if number != previous and not self._slot_of.keys().isdisjoint(wires):
                previous = number
                yield number, tuple(map(self._slot, wires))

    def leave(self, number: int, occupied: int) -> None:
        """Go on behind a transfer, after which these slots are occupied."""
        for wire, slot in list(self._slot_of.items()):
            if not occupied >> 2 * slot & 3:
                heapq.heappush(self._free_slots, self._slot_of.pop(wire))
        for wire, before in zip(self._course.transfers[number].wires, self._course.before[number]):
            if wire in self._slot_of:
                heapq.heappush(self._waiting, -before)

    def _slot(self, wire: int) -> int:
        if wire not in self._slot_of:
            free = self._free_slots
            self._slot_of[wire] = heapq.heappop(free) if free else len(self._slot_of)
        return self._slot_of[wire]
