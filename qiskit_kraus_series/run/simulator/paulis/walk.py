"""Taking a word backward through a network once, at one threshold."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ....model.observables import Word
from ....pauli.strings import StringSum, TooManyStrings
from ....pauli.transfer import ZERO_STATE, product_vector, reduced_state
from ..actions import Action, wires_of
from ..work import Watch
from .network import COMPONENTS, Transfer, in_light_cone

_DISCOUNT = 0.7
"""A string counts this much less for each letter, as long ones seldom have large values."""
_LONG = 10
"""A large string on more wires breaks into countless small ones, whose values may all add up."""
_LARGE = 0.2
_LOOKED_THROUGH = 5000
"""A sum of more strings has spread too thinly to grow one that is long and large."""
_LIKE_STATES = 0.02
"""Guessed states that differ by less value the dropped strings alike."""
_SMALL_GROUP = 4
"""Entangled groups of so many wires, such as dimers, act much like the sites of a product state.

The size is a choice: a larger one trusts the discount in more states, and a smaller one widens more
error estimates.
"""
_FEW_NEIGHBORS = 6
"""As on a cubic lattice. Around a central spin, strings grow long at once and return together."""
_FEW_NEIGHBORS_WITH_GROUPS = 2
"""As on a chain. Among singlets, the estimate for a quench can be 2 to 3 times too small for a spin
with three or six neighbors."""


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
        full_norm: The norm of the dropped strings without the discount on long ones.
        full_sizes: The sum of their sizes without that discount, which bounds their value.
        damped_norm: The largest norm that long strings had when they met loss. Loss turns Z partly
            into I, so it can shrink the norm of a long string by far more than its value.
        lost: An error that no norm shows. After a long and large string it is the sum
            of their sizes; or else that of all strings, where half of the norm had been dropped.
        depth: The most transfers on any wire.
        size: The most strings at any time.
    """

    threshold: float
    value: float
    guess: float
    dropped: float
    full_norm: float
    full_sizes: float
    damped_norm: float
    lost: float
    depth: int
    size: int
    work: float
    stops: list[_Stop]


class Course:
    """A network as a walk meets it: from the end, and with each wire's start in its first transfer.

    The state of a wire is guessed by running the circuit with all correlations left out.
    ``long_words`` are those that :func:`find_long_words` gives, and ``is_quench`` is what
    :func:`is_quench` says.
    """

    def __init__(
        self, transfers: list[Transfer], long_words: Collection[Word], is_quench: bool
    ) -> None:
        self._long_words = long_words
        self.is_quench = is_quench
        self.transfers = transfers
        self.last: dict[int, int] = {}
        self.final_states: dict[int, np.ndarray] = {}
        # By transfer and then by its wire: the transfer before it or -1, and the state there.
        self.before: list[list[int]] = []
        self.states: list[list[np.ndarray]] = []
        self.kinds: list[Hashable] = []
        self._matrices: dict[Hashable, np.ndarray] = {}
        for number, (wires, matrix, kind) in enumerate(self.transfers):
            states = [self.final_states.get(wire, ZERO_STATE) for wire in wires]
            before = [self.last.get(wire, -1) for wire in wires]
            self.states.append(states)
            self.before.append(before)
            self.kinds.append((kind, *[earlier < 0 for earlier in before]))
            after = matrix @ product_vector(states)
            # In a product of states, rounding would otherwise double at every transfer.
            after = np.minimum(np.maximum(after / after[0], -1.0), 1.0)
            for position, wire in enumerate(wires):
                self.final_states[wire] = reduced_state(after, position).copy()
                self.last[wire] = number

    def likeness(self, word: Word) -> Hashable:
        """Equal for words whose walks may be the same."""
        ends = tuple((letter, self.kinds[self.last[wire]]) for wire, letter in word)
        return word in self._long_words, ends

    def walk(
        self, word: Word, threshold: float, most_work: float, watch: Watch, *, discounts: bool
    ) -> Walk | None:
        """``None`` if it takes too many strings, or more than ``most_work``."""
        try:
            if discounts and word not in self._long_words:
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
        strings = StringSum(
            [COMPONENTS[letter] * scales / discount for _, letter in word], discount
        )
        for slot, (wire, _) in enumerate(word):
            strings.set_state(slot, self.final_states[wire] / scales)
        front = _Front(self, word)
        stops: list[_Stop] = []
        norms: dict[tuple[int, ...], float] = defaultdict(float)
        full_norms: dict[tuple[int, ...], float] = defaultdict(float)
        guess, full_sizes, work, size = 0.0, 0.0, 0.0, 0
        share_kept, lost, damped_norm = 1.0, 0.0, 0.0
        for number, slots in front:
            for slot, state in zip(slots, self.states[number]):
                strings.set_state(slot, state / scales)
            before = strings.terms
            crossing = strings.cross(self._matrix(number, discount), slots, threshold)
            wires, matrix, _ = self.transfers[number]
            if len(long_sizes := _long_sizes(strings, discount, unit)):
                if discount < 1 and long_sizes.max() > _LARGE:
                    raise _LongString
                if matrix[1:, 0].any():
                    damped_norm = max(damped_norm, float(np.linalg.norm(long_sizes)))
            if share_kept > 0.5:
                squares = float(before.coefficients @ before.coefficients)
                share_kept *= 1 - crossing.dropped_squares / max(squares, crossing.dropped_squares)
                if share_kept <= 0.5:
                    lost = unit * float(np.abs(before.coefficients) @ discount ** -before.lengths())
            guess += unit * crossing.dropped_value
            full_sizes += unit * crossing.full_sizes
            norms[wires] += crossing.dropped_squares**0.5
            full_norms[wires] += unit * crossing.full_squares**0.5
            size = max(size, len(strings.terms.coefficients))
            work += crossing.work
            watch.did(crossing.work)
            if work > most_work:
                raise TooManyStrings
            stops.append(_Stop(number, slots, strings.occupied()))
            front.leave(number, stops[-1].occupied)
        visits = Counter(wire for stop in stops for wire in self.transfers[stop.number].wires)
        return Walk(
            threshold=threshold,
            value=unit * float(strings.terms.coefficients.sum(dtype=float)) + guess,
            guess=guess,
            dropped=float(np.linalg.norm(list(norms.values()))),
            full_norm=float(np.linalg.norm(list(full_norms.values()))),
            full_sizes=full_sizes,
            damped_norm=damped_norm,
            lost=min(lost if discount < 1 else full_sizes, 1.0),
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
            scales = product_vector([_scales(discount)] * len(states))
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


def is_quench(actions: Sequence[Action]) -> bool:
    """Whether this is one evolution of a lattice, with other gates only on small groups of wires.

    In any other circuit, one part may undo what another did and make long strings short again.
    """
    coupling = [action for action in actions if len(action.wires) > 1]
    counts = Counter(action.evolution for action in coupling if action.evolution is not None)
    longest = max(counts, key=counts.__getitem__, default=-1)
    others = {action.wires for action in coupling if action.evolution != longest}
    groups = DisjointSet(wire for wires in others for wire in wires)
    for first, *rest in others:
        for wire in rest:
            groups.merge(first, wire)
    neighbors: dict[int, set[int]] = defaultdict(set)
    for wires in {action.wires for action in coupling if action.evolution == longest}:
        for wire in wires:
            neighbors[wire].update(other for other in wires if other != wire)
    most = _FEW_NEIGHBORS_WITH_GROUPS if others else _FEW_NEIGHBORS
    is_lattice = all(len(around) <= most for around in neighbors.values())
    return is_lattice and all(len(group) <= _SMALL_GROUP for group in groups.subsets())


def _long_sizes(strings: StringSum, discount: float, unit: float) -> np.ndarray:
    """The full sizes of long strings, as when gates spread an observable over a cat state."""
    if len(strings.terms.coefficients) > _LOOKED_THROUGH or strings.occupied().bit_count() <= _LONG:
        return np.zeros(0)
    lengths = strings.terms.lengths()
    is_long = lengths > _LONG
    return unit * np.abs(strings.terms.coefficients[is_long]) / discount ** lengths[is_long]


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
