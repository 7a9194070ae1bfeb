"""The places in a program where a term puts a circuit, and the light cones that reach them."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..circuit.light_cones import LightCones, positions_in_cones
from ..results.reconstruction import COARSE_STEPS
from ..synthesis.factors import Expansion, Factor, Terms
from ..synthesis.routes import describe
from ..systems.observables import Word, basis_of
from .program import Program

CLASSICAL = -1
"""The one wire that stands for all classical data."""

Cone = tuple[int, ...]


class Slot(NamedTuple):
    """Slot ``local`` of a factor, within a block of the channel at position ``step``."""

    step: int
    block: int
    wires: tuple[int, ...]
    factor: Factor
    local: int


@dataclass(frozen=True, eq=False)
class Slots:
    """A program's slots in circuit order, for several bindings of its parameters.

    ``blocks[step]`` are a channel's expansions, ``times[step]`` indexes their points by binding,
    and ``values`` holds the parameters of the gates. With ``truncated``, terms do not preserve
    the trace, so nothing may be dropped as being outside a cone.
    """

    program: Program
    slots: list[Slot]
    blocks: dict[int, list[Expansion]]
    times: dict[int, np.ndarray]
    values: np.ndarray
    truncated: bool

    @classmethod
    def place(
        cls,
        program: Program,
        rows: np.ndarray,
        blocks: dict[int, list[Expansion]],
        times: dict[int, np.ndarray],
    ) -> Slots:
        slots = [
            Slot(
                step,
                number,
                tuple(program.statements[step].wires[q] for q in qubits),
                factor,
                local,
            )
            for step, expansions in blocks.items()
            for number, expansion in enumerate(expansions)
            for factor in expansion.factors
            for local, qubits in enumerate(factor.slots)
        ]
        values = np.array([program.columns[p][rows] for p in program.gate_parameters])
        settings = (
            getattr(program.statements[step].operation, "synthesis", None) for step in blocks
        )
        truncated = any(synthesis and synthesis.order is not None for synthesis in settings)
        return cls(program, slots, blocks, times, values.reshape(-1, len(rows)).T, truncated)

    def metadata(self, precision: float, skipped: np.ndarray | float = 0.0) -> dict[str, Any]:
        """What a result says of these terms, when a weight of ``skipped`` is not run."""
        error, estimates, routes = np.zeros(len(self.values)), defaultdict(float), []  # type: ignore[var-annotated]
        for step, expansions in self.blocks.items():
            for expansion in expansions:
                error += expansion.error[self.times[step]]
                routes += expansion.routes
                for name, estimate in expansion.estimates.items():
                    estimates[name] += estimate
        for expansions in self.blocks.values():
            # Signed weights magnify every other error.
            signed = (
                f for e in expansions for f in e.factors if isinstance(f, Terms) and not e.steps
            )
            error *= math.prod(float(f.totals(())[1].max()) for f in signed)
        found = {"truncation_error": float(np.max(error + skipped)), **estimates}
        if steps := max(
            (e.steps for own in self.blocks.values() for e in own), key=lambda s: s[-1:], default=()
        ):
            found["steps"] = list(steps)
            if estimates["step_error"] > (precision or COARSE_STEPS):
                warnings.warn(
                    f"Steps leave an error of about {estimates['step_error']:.2g}, more than the "
                    f"precision {precision:.2g}. Give more steps, or leave steps out.",
                    stacklevel=2,
                )
        if any(self.program.statements[step].is_evolution for step in self.blocks):
            return found | dict(zip(("method", "route"), describe(routes)))
        return found

    def factors(self, cone: Cone) -> list[tuple[Factor, list[int], np.ndarray]]:
        """Each factor of the cone, its slots there, and the index of its point by binding."""
        found: dict[tuple[int, Factor], list[int]] = defaultdict(list)
        for slot in map(self.slots.__getitem__, cone):
            found[slot.step, slot.factor].append(slot.local)
        return [(factor, local, self.times[step]) for (step, factor), local in found.items()]

    def doubts(self, cone: Cone, options: np.ndarray) -> np.ndarray:
        """The ``doubt`` of each row of ``options[term, slot of the cone]``."""
        total = np.zeros(len(options))
        for index, picked in zip(cone, options.T):
            if isinstance(factor := self.slots[index].factor, Terms):
                total += np.array([term.doubt for term in factor.options])[picked]
        return total

    def num_filters(self, cone: Cone) -> int:
        return sum(self.slots[index].factor.num_filters for index in cone)

    def cones(self, words: Sequence[Word]) -> list[Cone]:
        """The slots in the backward light cone of each word."""
        if self.truncated:
            return [tuple(range(len(self.slots)))] * len(words)
        by_block = defaultdict(list)
        for index, slot in enumerate(self.slots):
            by_block[slot.step, slot.block].append(index)
        cones = LightCones(basis_of(word) for word in words)
        masks = [0] * len(self.slots)
        for position in reversed(range(min(self.blocks, default=0), len(self.program.statements))):
            statement = self.program.statements[position]
            if position not in self.blocks and not statement.is_marker:
                classical = (CLASSICAL,) if statement.is_classical else ()
                cones.cross(statement.wires + classical)
            for block, expansion in enumerate(self.blocks.get(position, ())):
                indices = by_block[position, block][::-1]
                slots = [self.slots[index] for index in indices]
                if expansion.commuting:
                    crossed = cones.cross_commuting((s.wires, _diagonal_wires(s)) for s in slots)
                else:
                    crossed = [cones.cross(slot.wires, slot.factor.spreads) for slot in slots]
                for index, mask in zip(indices, crossed):
                    masks[index] = mask
        return positions_in_cones(masks, len(words))


def _diagonal_wires(slot: Slot) -> list[int]:
    """The wires on which the slot's terms only turn phases."""
    qubits = slot.factor.slots[slot.local]
    return [wire for wire, qubit in zip(slot.wires, qubits) if qubit in slot.factor.diagonal]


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
