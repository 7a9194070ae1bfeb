"""The slots of a program, and the light cones that reach them.

A block's channel is a product of factors, and a factor acts in one or more *slots*. A term of the
whole program puts one of the factor's circuits into each slot.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..circuit.flattening import CLASSICAL as CLASSICAL
from ..model.observables import Word, basis_of
from ..pauli.light_cones import LightCones, positions_in_cones
from ..synthesis.factors import Expansion, Factor, Terms
from ..trotter.sampled_jumps import SampledJumps
from .program import Program

# A backward light cone, as the numbers of the slots that an observable depends on.
Cone = tuple[int, ...]
"""The numbers of the slots that an observable depends on."""


class Place(NamedTuple):
    """Block number ``block`` of the channel that is the program's statement at ``position``."""

    position: int
    block: int


class Slot(NamedTuple):
    """Slot number ``local`` of a factor, on these wires of the program."""

    place: Place
    wires: tuple[int, ...]
    factor: Factor
    local: int


@dataclass(frozen=True, eq=False)
class Slots:
    """A program's slots in circuit order, for the bindings of one stage.

    Attributes:
        program: The program.
        slots: Its slots.
        expansions: The expansion of each block.
        point_of: For the position of each channel, the number of its point by binding.
        values: The parameters of the user's gates, by (binding, parameter).
        truncated: Whether a series is cut at an order. Its terms then lose trace, so no slot may
            be dropped for lying outside a light cone.
    """

    program: Program
    slots: list[Slot]
    expansions: dict[Place, Expansion]
    point_of: dict[int, np.ndarray]
    values: np.ndarray
    truncated: bool

    @classmethod
    def place(
        cls,
        program: Program,
        bindings: np.ndarray,
        expansions: dict[Place, Expansion],
        point_of: dict[int, np.ndarray],
    ) -> Slots:
        """Return the slots of these expansions in the program."""
        slots = []
        for place, expansion in expansions.items():
            wires = program.statements[place.position].wires
            for factor in expansion.factors:
                if isinstance(factor, SampledJumps):
                    factor = replace(factor, made=[])
                for local, qubits in enumerate(factor.slots):
                    slots.append(Slot(place, tuple(wires[q] for q in qubits), factor, local))
        columns = [program.columns[parameter][bindings] for parameter in program.gate_parameters]
        values = np.reshape(columns, (-1, len(bindings))).T
        return cls(program, slots, expansions, point_of, values, program.is_truncated)

    def points(self, slot: Slot) -> np.ndarray:
        """Return the number of the slot's point, by binding."""
        return self.point_of[slot.place.position]

    def factors(self, cone: Cone) -> list[tuple[Factor, list[int], np.ndarray]]:
        """Return each factor of the cone, its slots there, and its point's number by binding."""
        found: dict[tuple[Place, Factor], list[int]] = defaultdict(list)
        for index in cone:
            slot = self.slots[index]
            found[slot.place, slot.factor].append(slot.local)
        return [
            (factor, local, self.point_of[place.position])
            for (place, factor), local in found.items()
        ]

    def doubts(self, cone: Cone, options: np.ndarray) -> np.ndarray:
        """Return each term's weight in the estimate of the Trotter error.

        ``options`` is by (term, slot of the cone).
        """
        total = np.zeros(len(options))
        for index, picked in zip(cone, options.T):
            if isinstance(factor := self.slots[index].factor, Terms):
                total += np.array([term.doubt for term in factor.options])[picked]
        return total

    def wires(self, cone: Cone) -> set[int]:
        """Return the wires of the cone's slots."""
        return {wire for index in cone for wire in self.slots[index].wires}

    def num_filters(self, cone: Cone) -> int:
        """Return the number of ancillas in the cone that must read 0."""
        return sum(self.slots[index].factor.num_filters for index in cone)

    def cones(self, words: Sequence[Word]) -> list[Cone]:
        """Return the backward light cone of each Pauli string or product of projectors."""
        if self.truncated:
            return [tuple(range(len(self.slots)))] * len(words)
        # By position and then by place, the numbers of the slots from the last on.
        backward: dict[int, dict[Place, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index, slot in reversed(list(enumerate(self.slots))):
            backward[slot.place.position][slot.place].append(index)
        cones, masks = LightCones(basis_of(word) for word in words), [0] * len(self.slots)
        for position in reversed(range(min(backward, default=0), len(self.program.statements))):
            statement = self.program.statements[position]
            if position not in self.point_of and not statement.is_marker:
                cones.cross(statement.cone_wires)
            for place, indices in backward[position].items():
                slots = [self.slots[index] for index in indices]
                if self.expansions[place].commuting:
                    crossed = cones.cross_commuting((s.wires, _diagonal_wires(s)) for s in slots)
                else:
                    crossed = [cones.cross(slot.wires, slot.factor.spreads) for slot in slots]
                for index, mask in zip(indices, crossed):
                    masks[index] = mask
        return positions_in_cones(masks, len(words))


def _diagonal_wires(slot: Slot) -> list[int]:
    """Return the wires on which all the slot's terms are diagonal."""
    qubits = slot.factor.slots[slot.local]
    return [wire for wire, qubit in zip(slot.wires, qubits) if qubit in slot.factor.diagonal]


def largest_cones(cones: Iterable[Cone]) -> dict[Cone, Cone]:
    """Map each cone to one that contains it and lies in no other, whose circuits serve both."""
    homes: dict[Cone, Cone] = {}
    by_slot: dict[int, list[tuple[Cone, set[int]]]] = defaultdict(list)
    for cone in sorted(set(cones), key=lambda cone: (-len(cone), cone)):
        candidates = by_slot[cone[0]] if cone else []
        homes[cone] = next((big for big, members in candidates if members.issuperset(cone)), cone)
        if homes[cone] == cone:
            entry = cone, set(cone)
            for slot in cone:
                by_slot[slot].append(entry)
    return homes
