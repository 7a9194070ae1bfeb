"""Patches: the few qubits around a site on which the Trotter error of a block is estimated.

A patch grows from its center along the parts that fail to commute.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block, commute
from ..model.forms import PauliString, PauliSum
from ..model.varying.points import Points
from .generators import Generator
from .layers import content_of

_SAFE_PHASE = 1.5 * np.pi
"""The largest phase in one step that is safely short of the resonance at 2π.

Closer to 2π a resonance with a coupling outside the patch goes unseen. A smaller value rejects
steps that are long but accurate.
"""


class Link(NamedTuple):
    """A part within a patch.

    Attributes:
        layer: The index of the part's layer.
        axes: The patch's qubits that the part acts on, from the part's highest qubit to its lowest.
        generator: The part's Liouvillian.
        scale: A factor on the Liouvillian, which makes up for couplings that the patch leaves out.
    """

    layer: int
    axes: tuple[int, ...]
    generator: Generator
    scale: float


class Patch(NamedTuple):
    """The parts on ``size`` qubits around qubit 0. Equal surroundings give equal patches."""

    size: int
    links: tuple[Link, ...]

    @property
    def shape(self) -> Hashable:
        """A key that is equal for patches that can be evolved together, in one array."""
        return self.size, tuple((link.layer, link.axes) for link in self.links)


class PartGraph:
    """A block's parts, with their strengths and the pairs that fail to commute.

    Attributes:
        parts: The parts of all the layers, in one list.
        parts_at: For each qubit, the indices of the parts that act on it.
    """

    def __init__(
        self,
        layers: list[list[Block]],
        points: Points,
        generator_types: Mapping[Block, type[Generator]] | None = None,
    ) -> None:
        self.num_layers, self.points = len(layers), points
        self.parts = [part for layer in layers for part in layer]
        self._layer_of = [number for number, layer in enumerate(layers) for _ in layer]
        by_content: dict[Hashable, Generator] = {}
        self._generators = []
        for part in self.parts:
            kind = (generator_types or {}).get(part, Generator)
            if (content := (content_of(part), kind)) not in by_content:
                by_content[content] = kind(part, points)
            self._generators.append(by_content[content])
        self._strengths = [float(generator.strength.max()) for generator in self._generators]
        self.parts_at: dict[int, list[int]] = defaultdict(list)
        for number, part in enumerate(self.parts):
            for qubit in part.qubits:
                self.parts_at[qubit].append(number)
        strings = [_strings(part) for part in self.parts]
        self._noncommuting: list[list[int]] = []
        for number, part in enumerate(self.parts):
            near = {other for qubit in part.qubits for other in self.parts_at[qubit]} - {number}
            others = [n for n in sorted(near) if not commute(strings[number], strings[n])]
            self._noncommuting.append(others)

    def commutators(self, site: int) -> float:
        """Return a bound on the site's nested commutators, which lead the Trotter error."""
        total = 0.0
        for number in self.parts_at[site]:
            own, others = (
                self._strengths[number],
                sum(self._strengths[n] for n in self._noncommuting[number]),
            )
            total += own * others * (own + others)
        return total

    def patch(self, center: int, size: int) -> Patch:
        """Return the patch of at most ``size`` qubits around a site.

        If some of the center's couplings do not fit, those that do are scaled up in their place.
        """
        qubits = self._grow(center, size)
        axis_of = {qubit: axis for axis, qubit in enumerate(qubits)}
        kept = self._within(qubits)
        couplings = [n for n in self.parts_at[center] if self.parts[n].num_qubits > 1]
        held = sum(self._strengths[n] for n in couplings if n in kept)
        scale = round(sum(self._strengths[n] for n in couplings) / held, 9) if held else 1.0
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
        """Return the longest safe step, and a bound on the error of a longer one.

        Patches of this size cannot see a resonance with the couplings that they leave out. Both
        arrays have the axes (part that has such a coupling, point).
        """
        at_risk = set()
        for center, numbers in self.parts_at.items():
            kept = self._within(self._grow(center, size))
            at_risk |= {n for n in numbers if not kept.issuperset(self._noncommuting[n])}
        frequencies, bounds = np.zeros((2, len(at_risk), len(self.points)))
        for row, number in enumerate(at_risk):
            for other in self._noncommuting[number]:
                if self.parts[other].num_qubits > 1:
                    frequencies[row] += 2 * self._generators[other].strength
            bounds[row] = np.minimum(2 * self._generators[number].strength * self.points.times, 2)
        return _SAFE_PHASE / np.maximum(frequencies, 1e-300), bounds

    def _within(self, qubits: list[int]) -> set[int]:
        """Return the indices of the parts that act on these qubits alone."""
        near = {number for qubit in qubits for number in self.parts_at[qubit]}
        return {n for n in near if all(qubit in qubits for qubit in self.parts[n].qubits)}

    def _grow(self, center: int, size: int) -> list[int]:
        """Return a patch's qubits, adding whole parts by distance and then by commutator."""
        distances = {center: 0}
        while True:
            kept, ranks = self._within(list(distances)), {}
            for number in {n for qubit in distances for n in self.parts_at[qubit]} - kept:
                qubits = self.parts[number].qubits
                if len({*distances, *qubits}) <= size:
                    strength = self._strengths[number]
                    commutator = strength * sum(
                        self._strengths[n] for n in self._noncommuting[number] if n in kept
                    )
                    distance = min(distances[q] for q in qubits if q in distances)
                    ranks[number] = (
                        distance,
                        -commutator,
                        -strength,
                        self._layer_of[number],
                        number,
                    )
            if not ranks:
                return list(distances)
            best = min(ranks, key=ranks.__getitem__)
            for qubit in self.parts[best].qubits:
                distances.setdefault(qubit, ranks[best][0] + 1)


def _strings(part: Block) -> list[PauliString]:
    """Return the Pauli strings of the part's operators, on the block's qubits."""
    positions = dict(enumerate(part.qubits))
    forms = [form for form in (part.hamiltonian, *part.jumps) if isinstance(form, PauliSum)]
    return [string for form in forms for string in form.on(positions).terms]
