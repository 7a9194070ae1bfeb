"""Splitting light cones over several circuits, if a device has too few qubits for their ancillas.

An ancilla that is shared, or reached through swaps, costs tens of two-qubit gates for each block. A
few circuits that each hold some of the blocks cost only a few times the shots.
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
"""On the user's layout, the number of blocks that may reach their ancillas through swaps.

So few swaps are not worth the shots of another circuit.
"""


class ConeGroup(NamedTuple):
    """Light cones that share circuits.

    Attributes:
        cones: The numbers of the light cones.
        wires: The circuits hold only the gates that these wires depend on; ``None`` for all gates.
    """

    cones: list[int]
    wires: frozenset[int] | None = None


class _AncillaBlock(NamedTuple):
    """Wires that are joined by slots with ancillas, and the number of those ancillas."""

    wires: frozenset[int]
    ancillas: int

    @property
    def pairs(self) -> float:
        """Roughly how many pairs of coupled qubits its ancillas take, with their wires."""
        return (self.ancillas + min(len(self.wires), 2 * self.ancillas)) / 2


class _Footprint(NamedTuple):
    """The wires and the blocks with ancillas that a circuit puts on the device."""

    wires: frozenset[int]
    blocks: frozenset[_AncillaBlock]

    def joined(self, other: _Footprint) -> _Footprint:
        return _Footprint(self.wires | other.wires, self.blocks | other.blocks)

    @property
    def width(self) -> int:
        return len(self.wires) + sum(block.ancillas for block in self.blocks)


@dataclass(frozen=True)
class _Capacity:
    """The room on a device. ``user_layout`` has the qubit of each wire that the user has placed."""

    device: Device
    user_layout: dict[int, int]

    def missing_qubits(self, footprint: _Footprint) -> int:
        """Return how many more working qubits the device would need."""
        return max(footprint.width - self.device.num_usable, 0)

    def num_routed(self, footprint: _Footprint) -> float:
        """Estimate how many blocks are left without an idle neighbor of their own."""
        if not self.user_layout:
            return max(sum(block.pairs for block in footprint.blocks) - self.device.num_pairs, 0)
        is_idle = self.device.works.copy()
        is_idle[self._qubits(footprint.wires)] = False
        live = self.device.coupler_errors < DEAD
        # By (block, qubit). A block on wires that the user has not placed can go anywhere.
        beside = [live[own].any(axis=0) for b in footprint.blocks if (own := self._qubits(b.wires))]
        graph = csr_array(np.reshape(beside, (-1, len(live))).astype(bool) & is_idle)
        return int((maximum_bipartite_matching(graph, perm_type="column") < 0).sum())

    def shortage(self, footprint: _Footprint) -> np.ndarray:
        return np.array([self.missing_qubits(footprint), self.num_routed(footprint)])

    def _qubits(self, wires: frozenset[int]) -> list[int]:
        return [self.user_layout[wire] for wire in wires if wire in self.user_layout]


def split_to_fit_device(
    slots: Slots,
    cones: Sequence[Cone],
    observed: Sequence[set[int]],
    target: TargetDescription,
    user_layout: Sequence[int] | None,
) -> list[ConeGroup]:
    """Return groups of light cones whose circuits fit on the device; a single one if all do.

    ``observed`` has the wires that are read for each light cone.
    """
    whole = [ConeGroup(list(range(len(cones))))]
    if target.device is None or slots.truncated:
        return whole
    capacity = _Capacity(target.device, dict(enumerate(user_layout or ())))
    block_of = _ancilla_blocks(slots, sorted(set().union(*cones)), target)
    wires = frozenset(slots.program.active_wires).union(*observed)
    everything = _Footprint(wires, frozenset(block_of.values()))
    tolerated = _FEW_ROUTED if user_layout else 0
    fits = not capacity.missing_qubits(everything) and capacity.num_routed(everything) <= tolerated
    if fits or not block_of:
        return whole

    ends, footprints = [], []
    for cone, own in zip(cones, observed):
        blocks = frozenset(block_of[index] for index in cone if index in block_of)
        ends.append(own.union(slots.wires(cone), *(block.wires for block in blocks)))
        footprints.append(_Footprint(slots.program.wires_behind(ends[-1]), blocks))
    return [
        ConeGroup(group, frozenset().union(*(ends[number] for number in group)))
        for group in _balanced_groups(footprints, capacity)
    ]


def _ancilla_blocks(
    slots: Slots, indices: list[int], target: TargetDescription
) -> dict[int, _AncillaBlock]:
    """Return the block of each of these slots that has ancillas, by the slot's number."""
    num_wires = slots.program.num_wires
    dilated = {n: slots.slots[n] for n in indices if count_ancillas([slots.slots[n]], target)}
    links = np.zeros((num_wires, num_wires), dtype=bool)
    for slot in dilated.values():
        links[slot.wires[0], list(slot.wires)] = True
    _, labels = connected_components(links, directed=False)
    block_of: dict[int, _AncillaBlock] = {}
    for label in {labels[slot.wires[0]] for slot in dilated.values()}:
        own = {index: slot for index, slot in dilated.items() if labels[slot.wires[0]] == label}
        wires = frozenset(np.flatnonzero(labels == label).tolist())
        block = _AncillaBlock(wires, count_ancillas(list(own.values()), target))
        block_of |= dict.fromkeys(own, block)
    return block_of


def _balanced_groups(footprints: list[_Footprint], capacity: _Capacity) -> list[list[int]]:
    """Return the footprints' numbers in few groups, which are then made as narrow as possible.

    Narrow circuits leave the placement a choice among the device's qubits.
    """
    shortage, width = cache(capacity.shortage), reduce(_Footprint.joined, footprints).width
    fewest = _first_fit(footprints, shortage, width)

    def is_enough(widest: int) -> bool:
        return len(_first_fit(footprints, shortage, widest)) <= len(fewest)

    narrowest = bisect_left(range(width), True, lo=width // len(fewest), key=is_enough)
    return _first_fit(footprints, shortage, narrowest)


def _first_fit(
    footprints: list[_Footprint], shortage: Callable[[_Footprint], np.ndarray], widest: int
) -> list[list[int]]:
    """Put each footprint in a group that contains it, or the first where it adds no shortage."""
    groups: list[list[int]] = []
    totals: list[_Footprint] = []

    def can_join(total: _Footprint, footprint: _Footprint) -> bool:
        both = total.joined(footprint)
        return both.width <= widest and all(shortage(both) <= shortage(total) + shortage(footprint))

    for number, footprint in enumerate(footprints):
        holding = (k for k, total in enumerate(totals) if _holds(total, footprint))
        with_room = (k for k, total in enumerate(totals) if can_join(total, footprint))
        place = next(chain(holding, with_room), None)
        if place is None:
            groups.append([number])
            totals.append(footprint)
        else:
            groups[place].append(number)
            totals[place] = totals[place].joined(footprint)
    return groups


def _holds(total: _Footprint, footprint: _Footprint) -> bool:
    return footprint.blocks <= total.blocks and footprint.wires <= total.wires
