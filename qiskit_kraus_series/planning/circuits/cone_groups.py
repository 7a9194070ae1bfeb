"""Which light cones share circuits, where a device cannot give every block an ancilla beside it.

Shared and routed ancillas cost tens of gates a block. A few circuits with some of the blocks
each cost only a few times the shots.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from ...device.target.description import TargetDescription
from ...device.target.device import DEAD, Device
from ..slots import Cone, Slots
from .ancillas import count_ancillas

_FEW_ROUTED = 2
"""Swaps to the ancillas of so many of the user's own qubits are not worth another circuit."""


class Crowd(NamedTuple):
    """The numbers of cones that share circuits, and the wires whose past those circuits hold.

    ``wires`` is ``None`` for the whole program.
    """

    cones: list[int]
    wires: frozenset[int] | None = None


class _Block(NamedTuple):
    """Wires that are joined by slots with ancillas, and the number of those ancillas."""

    wires: frozenset[int]
    ancillas: int

    @property
    def pairs(self) -> float:
        """About the pairs of neighbors that its ancillas take up, with the wires next to them."""
        return (self.ancillas + min(len(self.wires), 2 * self.ancillas)) / 2


class _Load(NamedTuple):
    """What a circuit puts on the device."""

    wires: frozenset[int]
    blocks: frozenset[_Block]

    def joined(self, other: _Load) -> _Load:
        return _Load(self.wires | other.wires, self.blocks | other.blocks)

    @property
    def width(self) -> int:
        return len(self.wires) + sum(block.ancillas for block in self.blocks)


@dataclass(frozen=True)
class _Space:
    """A device, with the qubit of each of the user's wires if they have chosen."""

    device: Device
    homes: dict[int, int]

    def lacking(self, load: _Load) -> int:
        """The qubits that the device is short of."""
        return max(load.width - self.device.num_usable, 0)

    def routed(self, load: _Load) -> float:
        """About the blocks that are left without an idle neighbor of their own."""
        if not self.homes:
            return max(sum(block.pairs for block in load.blocks) - self.device.num_pairs, 0)
        is_idle = self.device.works.copy()
        is_idle[self._qubits(load.wires)] = False
        live = self.device.coupler_errors < DEAD
        # By (block, qubit). A block on wires that the user has not placed can go anywhere.
        beside = [live[own].any(axis=0) for b in load.blocks if (own := self._qubits(b.wires))]
        graph = csr_array(np.reshape(beside, (-1, len(live))).astype(bool) & is_idle)
        return int((maximum_bipartite_matching(graph, perm_type="column") < 0).sum())

    def shortage(self, load: _Load) -> np.ndarray:
        return np.array([self.lacking(load), self.routed(load)])

    def _qubits(self, wires: frozenset[int]) -> list[int]:
        return [self.homes[wire] for wire in wires if wire in self.homes]


def form_crowds(
    slots: Slots,
    cones: Sequence[Cone],
    observed: Sequence[set[int]],
    target: TargetDescription,
    homes: Sequence[int] | None,
) -> list[Crowd]:
    """One crowd of all the cones, unless that is too many. ``observed`` has each one's wires."""
    whole = [Crowd(list(range(len(cones))))]
    if target.device is None or slots.truncated:
        return whole
    space = _Space(target.device, dict(enumerate(homes or ())))
    block_of = _blocks(slots, sorted(set().union(*cones)), target)
    wires = frozenset(slots.program.active_wires).union(*observed)
    everything = _Load(wires, frozenset(block_of.values()))
    tolerated = _FEW_ROUTED if homes else 0
    if not block_of or (not space.lacking(everything) and space.routed(everything) <= tolerated):
        return whole

    ends, loads = [], []
    for cone, own in zip(cones, observed):
        blocks = frozenset(block_of[index] for index in cone if index in block_of)
        ends.append(own.union(slots.wires(cone), *(block.wires for block in blocks)))
        loads.append(_Load(slots.program.wires_behind(ends[-1]), blocks))
    return [
        Crowd(group, frozenset().union(*(ends[number] for number in group)))
        for group in _evenly(loads, space)
    ]


def _blocks(slots: Slots, indices: list[int], target: TargetDescription) -> dict[int, _Block]:
    """The block of each of these slots that has ancillas."""
    num_wires = slots.program.num_wires
    dilated = {
        index: slots.slots[index]
        for index in indices
        if count_ancillas([slots.slots[index]], target)
    }
    links = np.zeros((num_wires, num_wires), dtype=bool)
    for slot in dilated.values():
        links[slot.wires[0], list(slot.wires)] = True
    _, labels = connected_components(links, directed=False)
    block_of: dict[int, _Block] = {}
    for label in {labels[slot.wires[0]] for slot in dilated.values()}:
        own = {index: slot for index, slot in dilated.items() if labels[slot.wires[0]] == label}
        wires = frozenset(np.flatnonzero(labels == label).tolist())
        block_of |= dict.fromkeys(own, _Block(wires, count_ancillas(list(own.values()), target)))
    return block_of


def _evenly(loads: list[_Load], space: _Space) -> list[list[int]]:
    """Few groups, and then narrow ones, which leave a choice among the device's qubits."""
    shortage, width = cache(space.shortage), reduce(_Load.joined, loads).width
    fewest = _first_fit(loads, shortage, width)

    def is_enough(widest: int) -> bool:
        return len(_first_fit(loads, shortage, widest)) <= len(fewest)

    narrowest = bisect_left(range(width), True, lo=width // len(fewest), key=is_enough)
    return _first_fit(loads, shortage, narrowest)


def _first_fit(
    loads: list[_Load], shortage: Callable[[_Load], np.ndarray], widest: int
) -> list[list[int]]:
    """Each load joins a group that holds it, or the first in which it causes no new shortage."""
    groups: list[list[int]] = []
    totals: list[_Load] = []

    def can_join(total: _Load, load: _Load) -> bool:
        both = total.joined(load)
        return both.width <= widest and all(shortage(both) <= shortage(total) + shortage(load))

    for number, load in enumerate(loads):
        holding = (k for k, total in enumerate(totals) if _holds(total, load))
        with_room = (k for k, total in enumerate(totals) if can_join(total, load))
        place = next(chain(holding, with_room), None)
        if place is None:
            groups.append([number])
            totals.append(load)
        else:
            groups[place].append(number)
            totals[place] = totals[place].joined(load)
    return groups


def _holds(total: _Load, load: _Load) -> bool:
    return load.blocks <= total.blocks and load.wires <= total.wires
