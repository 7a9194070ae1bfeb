"""Cutting a circuit into light cones, so that its observables take the least work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...model.observables import Word
from ...pauli.light_cones import LightCones, positions_in_cones
from .actions import Action, wires_of
from .narrowing import narrowed
from .subcircuit import SMALL_STATEVECTOR_QUBITS, Subcircuit

_MANY_CONES = 16
"""Light cones count as overlapping if an action lies in more than this many on average."""
_FEW_BOND_BITS = 5
"""Up to this log₂ of its bond dimension, one matrix product state beats overlapping cones."""

Support = tuple[int, ...]
"""The wires that a word acts on."""


class Subproblem(NamedTuple):
    """A subcircuit, the words whose values it gives, and their numbers among all words."""

    subcircuit: Subcircuit
    words: list[Word]
    word_numbers: list[int]


class _JoinedCones(NamedTuple):
    """Light cones that run together, with their supports, actions' positions and wires."""

    supports: list[Support]
    positions: set[int]
    wires: set[int]


def split(whole: Subcircuit, words: list[Word]) -> list[Subproblem]:
    """Return subcircuits that together give each word's value once. The words are on wires."""
    # Words share a subcircuit only if they postselect the same filter wires.
    word_numbers: dict[frozenset[int], dict[Support, list[int]]] = defaultdict(dict)
    for number, word in enumerate(words):
        postselected = frozenset(wire for wire in whole.filter_wires if (wire, "0") in word)
        support = tuple(wire for wire, _ in word)
        word_numbers[postselected].setdefault(support, []).append(number)
    subproblems = []
    for postselected, by_support in word_numbers.items():
        for cone, supports in _cover(whole.actions, list(by_support), whole.num_qubits):
            numbers = [number for support in supports for number in by_support[support]]
            served = [words[number] for number in numbers]
            subcircuit = cone.postselecting(postselected)
            if not subcircuit.is_small:
                subcircuit = narrowed(subcircuit, served)
            subproblems.append(Subproblem(subcircuit, served, numbers))
    return subproblems


def _cover(
    actions: list[Action], supports: list[Support], num_qubits: int
) -> list[tuple[Subcircuit, list[Support]]]:
    """Return subcircuits with the supports that each serves.

    There is one for all supports, or one for each set of joined light cones if that is less work.
    """
    # A support stands for words of any letters, and an X depends on all that a Z does.
    light_cones = LightCones(dict.fromkeys(support, "X") for support in supports)
    masks = [light_cones.cross(action.wires) for action in reversed(actions)]
    masks.reverse()

    def subcircuit(positions: Iterable[int], served: list[Support]) -> Subcircuit:
        observed = sorted({wire for support in served for wire in support})
        kept = [actions[position] for position in sorted(positions)]
        return Subcircuit(kept, observed, num_qubits)

    whole = subcircuit((position for position, mask in enumerate(masks) if mask), supports)
    cones_overlap = sum(mask.bit_count() for mask in masks) > _MANY_CONES * len(whole.actions)
    if whole.is_small or (cones_overlap and whole.bond_bits <= _FEW_BOND_BITS):
        return [(whole, supports)]
    joined = _joined_cones(actions, supports, positions_in_cones(masks, len(supports)))
    parts = [(subcircuit(cones.positions, cones.supports), cones.supports) for cones in joined]
    if sum(part.least_work for part, _ in parts) < whole.least_work:
        return parts
    return [(whole, supports)]


def _joined_cones(
    actions: list[Action], supports: list[Support], cones: Sequence[tuple[int, ...]]
) -> list[_JoinedCones]:
    """Join neighboring light cones, as long as the result stays small or gets no wider."""
    cone_of = dict(zip(supports, cones))

    def by_first_wire_then_largest(support: Support) -> tuple[int, int]:
        return min(support, default=0), -len(cone_of[support])

    joined: list[_JoinedCones] = []
    for support in sorted(supports, key=by_first_wire_then_largest):
        wires = wires_of(actions[position] for position in cone_of[support]).union(support)
        if not joined or not _has_room(joined[-1], wires):
            joined.append(_JoinedCones(supports=[], positions=set(), wires=set()))
        joined[-1].supports.append(support)
        joined[-1].positions.update(cone_of[support])
        joined[-1].wires.update(wires)
    return joined


def _has_room(cones: _JoinedCones, wires: set[int]) -> bool:
    return len(cones.wires | wires) <= max(SMALL_STATEVECTOR_QUBITS, len(cones.wires))
