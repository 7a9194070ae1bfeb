"""The places in a program where a term puts a circuit, and the light cones that reach them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..synthesis.factors import Expansion, Factor
from ..systems.forms import bits_of
from .program import Program

CLASSICAL = -1
"""The one wire that stands for all classical data."""

Cone = tuple[int, ...]


class Slot(NamedTuple):
    """Slot ``local`` of a factor, within the evolution at position ``step``."""

    step: int
    wires: tuple[int, ...]
    factor: Factor
    local: int


class Share(NamedTuple):
    """The slots of one factor that a cone holds, and the index of its time for each binding."""

    factor: Factor
    slots: list[int]
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Slots:
    """A program's slots in circuit order, for several bindings of its parameters.

    ``times[step]`` indexes that evolution's times by binding, and ``values`` holds the
    parameters of the gates. With ``truncated``, terms do not preserve the trace, so nothing may be
    dropped as being outside a cone.
    """

    program: Program
    slots: list[Slot]
    times: dict[int, np.ndarray]
    values: np.ndarray
    error: np.ndarray
    truncated: bool

    @classmethod
    def place(
        cls,
        program: Program,
        expansions: dict[int, tuple[Expansion, np.ndarray]],
        values: np.ndarray,
        truncated: bool,
    ) -> Slots:
        slots, error = [], np.zeros(len(values))
        for step, (expansion, times) in expansions.items():
            wires = program.steps[step].wires
            error += expansion.error[times]
            for factor in expansion.factors:
                for local, qubits in enumerate(factor.slots):
                    slots.append(Slot(step, tuple(wires[q] for q in qubits), factor, local))
        indices = {step: times for step, (_, times) in expansions.items()}
        return cls(program, slots, indices, values, error, truncated)

    def shares(self, cone: Cone) -> list[Share]:
        """The cone by factor, in the order of its slots."""
        shares: dict[tuple[int, Factor], Share] = {}
        for step, _, factor, local in (self.slots[index] for index in cone):
            shares.setdefault((step, factor), Share(factor, [], self.times[step])).slots.append(
                local
            )
        return list(shares.values())

    def num_filters(self, cone: Cone) -> int:
        return sum(self.slots[index].factor.num_filters for index in cone)

    def cones(self, supports: Sequence[Iterable[int]]) -> list[Cone]:
        """The slots in the backward light cone of each set of wires."""
        if self.truncated:
            return [tuple(range(len(self.slots)))] * len(supports)
        # For each wire, a bit mask of the supports that depend on it.
        reach: dict[int, int] = defaultdict(int)
        for number, wires in enumerate(supports):
            for wire in wires:
                reach[wire] |= 1 << number

        def join(wires: Sequence[int], spreads: bool) -> int:
            mask = 0
            for wire in wires:
                mask |= reach[wire]
            reach.update(dict.fromkeys(wires if spreads else (), mask))
            return mask

        cones: list[list[int]] = [[] for _ in supports]
        index = len(self.slots) - 1
        for position, step in reversed(list(enumerate(self.program.steps))):
            if index < 0:
                break
            while index >= 0 and (slot := self.slots[index]).step == position:
                for number in bits_of(join(slot.wires, slot.factor.spreads)):
                    cones[number].append(index)
                index -= 1
            if position not in self.times and not step.is_marker:
                join((*step.wires, *[CLASSICAL] * step.is_classical), True)
        return [tuple(reversed(cone)) for cone in cones]


def largest_cones(cones: Iterable[Cone]) -> dict[Cone, Cone]:
    """For each cone, one that contains it and is contained in no other: its circuits serve both."""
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
