"""Patches: the few qubits around a site on which the Trotter error of a block is estimated.

A patch grows from its center along the parts that fail to commute. A part that is too wide for that
is represented by a stand-in on a few of its qubits, which its kind of ``Generator`` provides.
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
        self._kinds = [(generator_types or {}).get(part, Generator) for part in self.parts]
        self._wide = {
            n for n, part in enumerate(self.parts) if part.num_qubits > self._kinds[n].widest
        }
        self._by_content: dict[Hashable, Generator] = {}
        self._by_positions: dict[tuple[int, tuple[int, ...]], list[Generator]] = {}
        # The last of a wide part's stand-ins gives its strength.
        self._generators = [
            self._stand_ins(n, tuple(range(kind.widest)))[-1]
            if n in self._wide
            else self._generator(kind, part)
            for n, (kind, part) in enumerate(zip(self._kinds, self.parts))
        ]
        self._strengths = [float(generator.strength.max()) for generator in self._generators]
        self.parts_at: dict[int, list[int]] = defaultdict(list)
        for number, part in enumerate(self.parts):
            for qubit in part.qubits:
                self.parts_at[qubit].append(number)
        strings = {n: _strings(part) for n, part in enumerate(self.parts) if n not in self._wide}
        self._noncommuting: list[list[int]] = []
        for number, part in enumerate(self.parts):
            near = {other for qubit in part.qubits for other in self.parts_at[qubit]} - {number}
            others = [
                n
                for n in sorted(near)
                if self._wide & {number, n} or not commute(strings[number], strings[n])
            ]
            self._noncommuting.append(others)

    @property
    def widest(self) -> int:
        """The most qubits of a part that patches hold whole."""
        narrow = (part for n, part in enumerate(self.parts) if n not in self._wide)
        return max((part.num_qubits for part in narrow), default=1)

    @property
    def stand_in_qubits(self) -> float:
        """The fewest qubits that stand in for a wide part, or ∞ if there is none."""
        return min((self._kinds[n].widest for n in self._wide), default=np.inf)

    @property
    def least_steps(self) -> float:
        """About the most steps that a part needs even if it is alone."""
        return max(float(generator.least_steps.max()) for generator in self._generators)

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

    def patches(self, center: int, size: int) -> list[Patch]:
        """Return the patch of at most ``size`` qubits around a site, once for each stand-in.

        If some of the center's couplings do not fit, those that do are scaled up in their place.
        """
        qubits = self._grow(center, size)
        axis_of = {qubit: axis for axis, qubit in enumerate(qubits)}
        kept = self._within(qubits)
        narrow = [n for n in self.parts_at[center] if n not in self._wide]
        couplings = [n for n in narrow if self.parts[n].num_qubits > 1]
        held = sum(self._strengths[n] for n in couplings if n in kept)
        scale = round(sum(self._strengths[n] for n in couplings) / held, 9) if held else 1.0
        links = [
            Link(
                self._layer_of[n],
                tuple(axis_of[qubit] for qubit in reversed(self.parts[n].qubits)),
                self._generators[n],
                scale if n in couplings else 1.0,
            )
            for n in kept - self._wide
        ]
        choices = [self._stand_in_links(n, qubits) for n in kept & self._wide]
        found = []
        for choice in range(max(map(len, choices), default=1)):
            every = [*links, *(own[min(choice, len(own) - 1)] for own in choices)]
            every.sort(key=lambda link: (link.layer, link.axes))
            found.append(Patch(len(qubits), tuple(every)))
        return found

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

    def _generator(self, kind: type[Generator], part: Block, origin: Hashable = None) -> Generator:
        if (key := (kind, content_of(part), origin)) not in self._by_content:
            self._by_content[key] = kind(part, self.points)
        return self._by_content[key]

    def _stand_ins(self, number: int, positions: tuple[int, ...]) -> list[Generator]:
        """Return the generators that stand in for a wide part on some of its own qubits."""
        if (number, positions) not in self._by_positions:
            kind, part = self._kinds[number], self.parts[number]
            self._by_positions[number, positions] = [
                self._generator(kind, stand_in, (content_of(part), choice))
                for choice, stand_in in enumerate(kind.stand_ins(part, positions))
            ]
        return self._by_positions[number, positions]

    def _stand_in_links(self, number: int, qubits: list[int]) -> list[Link]:
        """Return a link for each stand-in of a wide part, on the first qubits that it shares."""
        own = self.parts[number].qubits
        shared = [own.index(qubit) for qubit in qubits if qubit in own]
        positions = tuple(sorted(shared[: self._kinds[number].widest]))
        axes = tuple(qubits.index(own[position]) for position in reversed(positions))
        generators = self._stand_ins(number, positions)
        return [Link(self._layer_of[number], axes, generator, 1.0) for generator in generators]

    def _within(self, qubits: list[int]) -> set[int]:
        """Return the indices of the parts on these qubits alone, and of the wide ones on any."""
        near = {number for qubit in qubits for number in self.parts_at[qubit]}
        return {n for n in near if n in self._wide or set(self.parts[n].qubits) <= set(qubits)}

    def _grow(self, center: int, size: int) -> list[int]:
        """Return a patch's qubits, with enough of them for a stand-in if the center needs one.

        A stand-in takes the far end of its part too, where fields may differ the most.
        """
        wide = [n for n in self.parts_at[center] if n in self._wide]
        if not wide:
            return self._grow_locally(center, size)
        number = max(wide, key=self._strengths.__getitem__)
        own, near = self.parts[number].qubits, self._grow_locally(center, size - 1)
        ends = (own[-1], own[0]) if 2 * own.index(center) < len(own) else (own[0], own[-1])
        qubits = list(dict.fromkeys([*near[:2], ends[0], *near[2:]]))
        for qubit in (ends[1], own[len(own) // 2]):
            is_short = len(set(qubits) & set(own)) < self._kinds[number].widest
            if is_short and qubit not in qubits and len(qubits) < size:
                qubits.append(qubit)
        return qubits

    def _grow_locally(self, center: int, size: int) -> list[int]:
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
