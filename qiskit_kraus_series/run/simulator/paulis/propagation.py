"""Pauli propagation: one backward pass of an observable through a circuit, at one threshold.

Strings below the threshold are dropped, and evaluated in the *mean field*: the product state that
the circuit gives if all correlations are discarded after every transfer. Long strings seldom have
large values, so they are *discounted*: a string's size is multiplied by a factor for each qubit on
which it acts before it meets the threshold. A *full* size is one without that discount.

The constants here are choices. test/run/simulator/test_long_strings.py holds the cat states, echoes
and central spins on which the error estimate must stay honest when one is changed.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ....model.observables import Word
from ....pauli.strings import BlockedMatrix, StringSum, TooManyStrings
from ....pauli.transfer import ZERO_STATE, product_vector, reduced_state
from ..actions import Action, wires_of
from ..work import Watch
from .network import COMPONENTS, Transfer, in_light_cone

_DISCOUNT = 0.7
"""The factor for each qubit of a string. Nearer 1, more long strings are kept, at more work.
Further from it, more of those that matter are dropped."""
_LONG = 10
"""A large string on more wires breaks into countless small ones, whose values may all add up. The
discount is off for an observable that has one."""
_LARGE = 0.2
"""The full size from which a long string counts as large."""
_MOST_INSPECTED = 5000
"""A sum of more strings has spread too thinly to grow one that is long and large."""
_LIKE_STATES = 0.02
"""Mean fields that differ by less give the dropped strings nearly the same value, so two
observables in such surroundings share a result."""
_SMALL_GROUP = 4
"""Entangled groups of so many wires, such as dimers, act much like the sites of a product state.

The size is a choice: a larger one trusts the discount in more states, and a smaller one widens more
error estimates.
"""
_FEW_NEIGHBORS = 6
"""The most neighbors of a site in a quench, as on a cubic lattice. Around a central spin, strings
grow long at once and return together."""
_FEW_NEIGHBORS_WITH_GROUPS = 2
"""The most neighbors if the quench starts from entangled groups, as on a chain. Among singlets, its
error estimate can be 2 to 3 times too small for a spin with three or six neighbors."""


class _LongString(Exception):
    """A discounted pass has met a long and large string, and must start again without discount."""

    pass


class _Crossing(NamedTuple):
    """A transfer that a pass crossed, the slots of its wires, and the occupied slots after it."""

    number: int
    slots: tuple[int, ...]
    occupied: int


class PropagationPass(NamedTuple):
    """The result of one backward pass, and the figures from which its error is estimated.

    Attributes:
        threshold: The discounted size below which strings were dropped.
        value: The expectation value of the kept strings, plus ``mean_field_value``.
        mean_field_value: The expectation value of the dropped strings in the mean field.
        dropped: Their discounted norm. Norms add linearly over the transfers on the same wires,
            where signs may repeat, and in quadrature otherwise.
        full_norm: The norm of the dropped strings without the discount.
        full_sizes: The sum of their sizes without the discount, which bounds their value.
        damped_norm: The largest norm that long strings had when they met loss. Loss turns Z partly
            into I, so it can shrink the norm of a long string by far more than its value.
        unseen_error: An error that no norm shows. Without the discount it is ``full_sizes``. With
            it, it is the sum of all full sizes from when half of the norm had been dropped.
        depth: The most transfers crossed on any wire.
        size: The most strings at any time.
        work: The work that the pass took.
        crossings: The transfers that it crossed, from the last to the first.
    """

    threshold: float
    value: float
    mean_field_value: float
    dropped: float
    full_norm: float
    full_sizes: float
    damped_norm: float
    unseen_error: float
    depth: int
    size: int
    work: float
    crossings: list[_Crossing]


class PauliPropagator:
    """A circuit's transfers and its mean field, ready to take observables backward.

    ``long_observables`` comes from :func:`find_long_observables`, and ``is_quench`` from
    :func:`is_quench`.
    """

    def __init__(
        self, transfers: list[Transfer], long_observables: Collection[Word], is_quench: bool
    ) -> None:
        self._long = long_observables
        self.is_quench = is_quench
        self.transfers = transfers
        self.last: dict[int, int] = {}
        self.final_states: dict[int, np.ndarray] = {}
        # By transfer and then by its wire: the transfer before it or -1, and the mean field there.
        self.before: list[list[int]] = []
        self.states: list[list[np.ndarray]] = []
        self.kinds: list[Hashable] = []
        self._matrices: dict[Hashable, BlockedMatrix] = {}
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

    def signature(self, observable: Word) -> Hashable:
        """Return a key that is equal for observables whose passes may be the same."""
        ends = tuple((letter, self.kinds[self.last[wire]]) for wire, letter in observable)
        return observable in self._long, ends

    def run(
        self, observable: Word, threshold: float, most_work: float, watch: Watch, *, discounts: bool
    ) -> PropagationPass | None:
        """Make one pass, or return ``None`` if it exceeds the limit on strings or ``most_work``."""
        try:
            if discounts and observable not in self._long:
                with suppress(_LongString):
                    return self._run(observable, threshold, most_work, watch, _DISCOUNT)
            return self._run(observable, threshold, most_work, watch, 1.0)
        except TooManyStrings:
            return None

    def repeats(self, observable: Word, result: PropagationPass) -> bool:
        """Tell whether an observable of the same signature would meet all that this pass met."""
        front = _Front(self, observable)
        met, met_before = [], []
        crossings = iter(result.crossings)
        for number, slots in front:
            crossed = next(crossings, None)
            if (
                crossed is None
                or slots != crossed.slots
                or self.kinds[number] != self.kinds[crossed.number]
            ):
                return False
            met += self.states[number]
            met_before += self.states[crossed.number]
            front.leave(number, crossed.occupied)
        if next(crossings, None) is not None:
            return False
        return np.abs(np.subtract(met, met_before)).max(initial=0.0) <= _LIKE_STATES

    def _run(
        self, observable: Word, threshold: float, most_work: float, watch: Watch, discount: float
    ) -> PropagationPass:
        # Coefficients are held times the discount of their strings, over that of the observable.
        scales, unit = _scales(discount), discount ** len(observable)
        strings = StringSum(
            [COMPONENTS[letter] * scales / discount for _, letter in observable], discount
        )
        for slot, (wire, _) in enumerate(observable):
            strings.set_state(slot, self.final_states[wire] / scales)
        front = _Front(self, observable)
        crossings: list[_Crossing] = []
        norms: dict[tuple[int, ...], float] = defaultdict(float)
        full_norms: dict[tuple[int, ...], float] = defaultdict(float)
        mean_field_value, full_sizes, work, size = 0.0, 0.0, 0.0, 0
        share_kept, unseen_error, damped_norm = 1.0, 0.0, 0.0
        for number, slots in front:
            for slot, state in zip(slots, self.states[number]):
                strings.set_state(slot, state / scales)
            before = strings.terms
            truncation = strings.cross(self._matrix(number, discount), slots, threshold)
            wires, matrix, _ = self.transfers[number]
            if front.width > _LONG and len(long_sizes := _long_sizes(strings, discount, unit)):
                if discount < 1 and long_sizes.max() > _LARGE:
                    raise _LongString
                if matrix[1:, 0].any():
                    damped_norm = max(damped_norm, float(np.linalg.norm(long_sizes)))
            if share_kept > 0.5:
                squares = float(before.coefficients @ before.coefficients)
                share_kept *= 1 - truncation.dropped_squares / max(
                    squares, truncation.dropped_squares
                )
                if share_kept <= 0.5:
                    unseen_error = unit * float(
                        np.abs(before.coefficients) @ discount ** -before.lengths()
                    )
            mean_field_value += unit * truncation.dropped_value
            full_sizes += unit * truncation.full_sizes
            norms[wires] += truncation.dropped_squares**0.5
            full_norms[wires] += unit * truncation.full_squares**0.5
            size = max(size, len(strings.terms.coefficients))
            work += truncation.work
            watch.did(truncation.work)
            if work > most_work:
                raise TooManyStrings
            crossings.append(_Crossing(number, slots, strings.occupied()))
            front.leave(number, crossings[-1].occupied)
        visits = Counter(
            wire for crossed in crossings for wire in self.transfers[crossed.number].wires
        )
        return PropagationPass(
            threshold=threshold,
            value=unit * float(strings.terms.coefficients.sum(dtype=float)) + mean_field_value,
            mean_field_value=mean_field_value,
            dropped=float(np.linalg.norm(list(norms.values()))),
            full_norm=float(np.linalg.norm(list(full_norms.values()))),
            full_sizes=full_sizes,
            damped_norm=damped_norm,
            unseen_error=min(unseen_error if discount < 1 else full_sizes, 1.0),
            depth=max(visits.values(), default=0),
            size=size,
            work=work,
            crossings=crossings,
        )

    def _matrix(self, number: int, discount: float) -> BlockedMatrix:
        """Return a transfer's matrix for discounted strings.

        A wire that starts at this transfer is read in its initial state, which leaves only I on it.
        """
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
            self._matrices[key] = BlockedMatrix(matrix * scales / scales[:, None])
        return self._matrices[key]


def find_long_observables(actions: Sequence[Action], observables: Sequence[Word]) -> set[Word]:
    """Return the observables that are long, or that gates after the last coupling channel widen."""
    first = len(actions)
    while first and (not actions[first - 1].is_channel or len(actions[first - 1].wires) == 1):
        first -= 1
    spreading = [action for action in actions[first:] if len(action.wires) > 1]
    found = set()
    for observable in observables:
        wires = {wire for wire, _ in observable}
        if len(wires | wires_of(in_light_cone(spreading, wires))) > _LONG:
            found.add(observable)
    return found


def is_quench(actions: Sequence[Action]) -> bool:
    """Tell whether this is one evolution of a lattice, with other gates only on small groups.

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
    """Return the full sizes of long strings, such as those of an observable in a cat state."""
    if len(strings.terms.coefficients) > _MOST_INSPECTED:
        return np.zeros(0)
    lengths = strings.terms.lengths()
    is_long = lengths > _LONG
    return unit * np.abs(strings.terms.coefficients[is_long]) / discount ** lengths[is_long]


def _scales(discount: float) -> np.ndarray:
    """Return the discount of I, X, Y and Z."""
    return np.array([1.0, discount, discount, discount])


class _Front:
    """The wires on which the strings now act, their slots, and the transfers that come next.

    Unlike a light cone, the front shrinks when the last string on a wire is dropped.
    """

    def __init__(self, propagator: PauliPropagator, observable: Word) -> None:
        self._course = propagator
        self._slot_of = {wire: slot for slot, (wire, _) in enumerate(observable)}
        self._free_slots: list[int] = []
        # A heap of the transfers' numbers, negated.
        self._waiting = sorted(-propagator.last[wire] for wire in self._slot_of)

    @property
    def width(self) -> int:
        """The number of wires that have a slot, which no string's length exceeds."""
        return len(self._slot_of)

    def __iter__(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Yield the number of each transfer that acts on a string, and the slots of its wires."""
        previous = None
        while self._waiting:
            number = -heapq.heappop(self._waiting)
            wires = self._course.transfers[number].wires
            if number != previous and not self._slot_of.keys().isdisjoint(wires):
                previous = number
                yield number, tuple(map(self._slot, wires))

    def leave(self, number: int, occupied: int) -> None:
        """Move past a transfer, and free the slots that are no longer ``occupied``."""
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
