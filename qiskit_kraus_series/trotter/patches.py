"""The few qubits around a site that stand for the whole block in judging its steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block, commute
from ..model.forms import PauliString, PauliSum
from ..model.varying.points import Points
from .generators import Generator
from .layers import content_of

_RESOLVED = 1.5 * np.pi
"""The largest phase in one step that is safely short of a resonance at 2π."""


class Link(NamedTuple):
    """A part within a patch: its layer, its qubits from the highest, and a factor on it."""

    layer: int
    axes: tuple[int, ...]
    generator: Generator
    scale: float


class Patch(NamedTuple):
    """Qubit 0 is the center. Sites whose surroundings are alike have equal patches."""

    size: int
    links: tuple[Link, ...]

    @property
    def shape(self) -> Hashable:
        """Equal for patches that can be evolved side by side."""
        return self.size, tuple((link.layer, link.axes) for link in self.links)


class PartGraph:
    """A block's parts, with how strong they are at each point and which fail to commute."""

    def __init__(self, layers: list[list[Block]], points: Points) -> None:
        self.num_layers, self.points = len(layers), points
        self.parts = [part for layer in layers for part in layer]
        self._layer_of = [number for number, layer in enumerate(layers) for _ in layer]
        alike: dict[Hashable, Generator] = {}
        self._generators = []
        for part in self.parts:
            if (content := content_of(part)) not in alike:
                alike[content] = Generator(part, points)
            self._generators.append(alike[content])
        self._peaks = [float(generator.strength.max()) for generator in self._generators]
        self.parts_at: dict[int, list[int]] = defaultdict(list)
        for number, part in enumerate(self.parts):
            for qubit in part.qubits:
                self.parts_at[qubit].append(number)
        strings = [_strings(part) for part in self.parts]
        self._clashes: list[list[int]] = []
        for number, part in enumerate(self.parts):
            near = {other for qubit in part.qubits for other in self.parts_at[qubit]} - {number}
            clashing = [n for n in sorted(near) if not commute(strings[number], strings[n])]
            self._clashes.append(clashing)

    def commutators(self, site: int) -> float:
        """A bound on the nested commutators of the site's parts, which lead the error."""
        total = 0.0
        for number in self.parts_at[site]:
            own, others = self._peaks[number], sum(self._peaks[n] for n in self._clashes[number])
            total += own * others * (own + others)
        return total

    def patch(self, center: int, size: int) -> Patch:
        """If some of the center's couplings do not fit, the others are scaled up in their place."""
        qubits = self._grow(center, size)
        axis_of = {qubit: axis for axis, qubit in enumerate(qubits)}
        kept = self._within(qubits)
        couplings = [n for n in self.parts_at[center] if self.parts[n].num_qubits > 1]
        held = sum(self._peaks[n] for n in couplings if n in kept)
        scale = round(sum(self._peaks[n] for n in couplings) / held, 9) if held else 1.0
        links = [
            Link(
                self._layer_of[n],
                tuple(axis_of[qubit] for qubit in reversed(self.parts[n].qubits)),
                self._generators[n],
                scale if n in couplings else 1.0,
            )
            for n in kept
        ]
        return Patch(len(qubits), tuple(sorted(links, key=lambda link: (link.layer, link.axes))))

    def longest_steps(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """What patches cannot see: a resonance with couplings that they leave out.

        By (part at risk, point): the longest step that is safe, and a bound on the error past it.
        """
        at_risk = set()
        for center, numbers in self.parts_at.items():
            kept = self._within(self._grow(center, size))
            at_risk |= {n for n in numbers if not kept.issuperset(self._clashes[n])}
        frequencies, bounds = np.zeros((2, len(at_risk), len(self.points)))
        for row, number in enumerate(at_risk):
            for other in self._clashes[number]:
                if self.parts[other].num_qubits > 1:
                    frequencies[row] += 2 * self._generators[other].strength
            bounds[row] = np.minimum(2 * self._generators[number].strength * self.points.times, 2)
        return _RESOLVED / np.maximum(frequencies, 1e-300), bounds

    def _within(self, qubits: list[int]) -> set[int]:
        near = {number for qubit in qubits for number in self.parts_at[qubit]}
        return {n for n in near if all(qubit in qubits for qubit in self.parts[n].qubits)}

    def _grow(self, center: int, size: int) -> list[int]:
        """Take in whole parts: the nearest first, and of those the one that clashes most."""
        distances = {center: 0}
        while True:
            kept, ranks = self._within(list(distances)), {}
            for number in {n for qubit in distances for n in self.parts_at[qubit]} - kept:
                qubits = self.parts[number].qubits
                if len({*distances, *qubits}) <= size:
                    peak = self._peaks[number]
                    clash = peak * sum(self._peaks[n] for n in self._clashes[number] if n in kept)
                    distance = min(distances[q] for q in qubits if q in distances)
                    ranks[number] = (distance, -clash, -peak, self._layer_of[number], number)
            if not ranks:
                return list(distances)
            best = min(ranks, key=ranks.__getitem__)
            for qubit in self.parts[best].qubits:
                distances.setdefault(qubit, ranks[best][0] + 1)


def _strings(part: Block) -> list[PauliString]:
    """Those of the part's operators, on the block's qubits."""
    positions = dict(enumerate(part.qubits))
    forms = [form for form in (part.hamiltonian, *part.jumps) if isinstance(form, PauliSum)]
    return [string for form in forms for string in form.on(positions).terms]
