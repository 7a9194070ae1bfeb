"""Patches: the few qubits around a site on which the Trotter error of a block is estimated.

A patch grows from its center along the parts that fail to commute. A part that is too wide for that
is represented by a stand-in on a few of its qubits, which its kind of ``Generator`` provides.
A part with a Clifford frame needs none. It belongs to the patches that hold one qubit, its anchor.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block, commute
from ..model.forms import PauliString, PauliSum
from ..model.structure.frames import FrameGate
from ..model.varying.points import Points
from .commuting_terms import by_string
from .framed_parts import core_of, jump_strings, jumps_commute, wide_core
from .framed_patches import count_extra_qubits, on_patch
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
        frame: The gates on the patch's qubits that lead to the frame in which the generator acts.
    """

    layer: int
    axes: tuple[int, ...]
    generator: Generator
    scale: float
    frame: tuple[FrameGate, ...] = ()


class Patch(NamedTuple):
    """The parts on ``size`` qubits around qubit 0. Equal surroundings give equal patches."""

    size: int
    links: tuple[Link, ...]

    @property
    def shape(self) -> Hashable:
        """A key that is equal for patches that can be evolved together, in one array."""
        return self.size, tuple((link.layer, link.axes, link.frame) for link in self.links)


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
        layers = [[own for part in layer for own in by_string(part)] for layer in layers]
        self.parts = [part for layer in layers for part in layer]
        self._layer_of = [number for number, layer in enumerate(layers) for _ in layer]
        self._kinds = [(generator_types or {}).get(part, Generator) for part in self.parts]
        cores = {
            n: core
            for n, part in enumerate(self.parts)
            if self._kinds[n] is Generator and (core := wide_core(part))
        }
        self._anchors = {n: self.parts[n].qubits[core.frame.homes[0]] for n, core in cores.items()}
        self._wide = {
            n for n, part in enumerate(self.parts) if part.num_qubits > self._kinds[n].widest
        }.difference(cores)
        self._by_content: dict[Hashable, Generator] = {}
        self._by_positions: dict[tuple[int, tuple[int, ...]], list[Generator]] = {}
        # The last of a wide part's stand-ins gives its strength.
        self._generators = [
            self._stand_ins(n, tuple(range(kind.widest)))[-1]
            if n in self._wide
            else self._generator(kind, cores[n].block if n in cores else part)
            for n, (kind, part) in enumerate(zip(self._kinds, self.parts))
        ]
        self._strengths = [float(generator.strength.max()) for generator in self._generators]
        self.parts_at: dict[int, list[int]] = defaultdict(list)
        for number, part in enumerate(self.parts):
            for qubit in part.qubits:
                self.parts_at[qubit].append(number)
        self._strings = {n: _strings(p) for n, p in enumerate(self.parts) if n not in self._wide}
        self._jumps = [None if p.hamiltonian.size else jump_strings(p) for p in self.parts]
        self._noncommuting: list[list[int]] = []
        for number, part in enumerate(self.parts):
            near = {other for qubit in part.qubits for other in self.parts_at[qubit]} - {number}
            self._noncommuting.append([n for n in sorted(near) if not self._commute(number, n)])

    @property
    def widest(self) -> int:
        """The most qubits of a part that patches hold whole."""
        narrow = (n for n in range(len(self.parts)) if n not in self._wide)
        # A part in a frame takes the room of a dense one on three qubits.
        return max(
            (3 if n in self._anchors else self.parts[n].num_qubits for n in narrow), default=1
        )

    @property
    def stand_in_qubits(self) -> float:
        """The fewest qubits that stand in for a wide part, or ∞ if there is none."""
        return min((self._kinds[n].widest for n in self._wide), default=np.inf)

    @property
    def has_long_strings(self) -> bool:
        """Whether a term of the Hamiltonian is too wide to lie in a patch with all its fields."""
        return any(self.parts[number].hamiltonian.size for number in self._anchors)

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
        framed = sorted(kept.intersection(self._anchors))
        narrow = [n for n in self.parts_at[center] if n not in self._wide | self._anchors.keys()]
        couplings = [n for n in narrow if self.parts[n].num_qubits > 1]
        held = sum(self._strengths[n] for n in couplings if n in kept)
        scale = round(sum(self._strengths[n] for n in couplings) / held, 9) if held else 1.0
        boosts = self._boosts(center, kept)
        links = [
            Link(
                self._layer_of[n],
                tuple(axis_of[qubit] for qubit in reversed(self.parts[n].qubits)),
                self._generators[n],
                max(scale if n in couplings else 1.0, boosts.get(n, 1.0)),
            )
            for n in kept.difference(self._wide, framed)
        ]
        for n, link in zip(framed, self._framed_links(framed, qubits)):
            links.append(link._replace(scale=boosts.get(n, 1.0)))
        choices = [self._stand_in_links(n, qubits) for n in kept & self._wide]
        found = []
        for choice in range(max(map(len, choices), default=1)):
            every = [*links, *(own[min(choice, len(own) - 1)] for own in choices)]
            every.sort(key=lambda link: (link.layer, link.axes))
            found.append(Patch(self._size(qubits), tuple(every)))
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
                if self.parts[other].num_qubits > 1 or number in self._anchors:
                    frequencies[row] += 2 * self._generators[other].strength
            bounds[row] = np.minimum(2 * self._generators[number].strength * self.points.times, 2)
        return _SAFE_PHASE / np.maximum(frequencies, 1e-300), bounds

    def _commute(self, first: int, second: int) -> bool:
        if self._wide & {first, second}:
            return False
        mine, theirs = self._jumps[first], self._jumps[second]
        if mine and theirs and self._anchors.keys() & {first, second}:
            return jumps_commute(mine, theirs)
        return commute(self._strings[first], self._strings[second])

    def _boosts(self, center: int, kept: set[int]) -> dict[int, float]:
        """Return factors on the parts that fail to commute with a wide part anchored here.

        Its strings oscillate at the summed frequency of all such parts along them. So those in the
        patch are scaled up in the place of the others.
        """
        boosts: dict[int, float] = {}
        for number in self.parts_at[center]:
            if self._anchors.get(number) == center:
                others = self._noncommuting[number]
                held = {n: self._strengths[n] for n in others if n in kept}
                total = sum(self._strengths[n] for n in others)
                for n in (n for n in held if held[n]):
                    boosts[n] = max(boosts.get(n, 1.0), round(total / sum(held.values()), 9))
        return boosts

    def _framed_links(self, numbers: list[int], qubits: list[int]) -> list[Link]:
        """Return the links of the parts with frames, in the patch of these qubits."""
        strings = [string for n in numbers for string in self._strings[n]]
        parts, links = on_patch([self.parts[n] for n in numbers], strings, qubits), []
        for number, core in zip(numbers, map(core_of, parts)):
            assert core is not None
            generator, axes = self._generator(Generator, core.block), core.block.qubits[::-1]
            links.append(Link(self._layer_of[number], axes, generator, 1.0, core.frame.gates))
        return links

    def _size(self, qubits: list[int]) -> int:
        """Return the size of the patch of these qubits, with the extra ones that frames need."""
        framed = (n for n, anchor in self._anchors.items() if anchor in qubits)
        strings = [string for n in framed for string in self._strings[n]]
        return len(qubits) + count_extra_qubits(strings, qubits)

    def _needed(self, number: int) -> tuple[int, ...]:
        """Return the qubits that a patch must have to hold a part."""
        return (self._anchors[number],) if number in self._anchors else self.parts[number].qubits

    def _generator(self, kind: type[Generator], part: Block, origin: Hashable = None) -> Generator:
        if (key := (kind.__name__, content_of(part), origin)) not in self._by_content:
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
        return {n for n in near if n in self._wide or set(self._needed(n)) <= set(qubits)}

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
            farthest_first = sorted(distances, key=distances.__getitem__, reverse=True)
            reached = {
                n: distances[qubit] for qubit in farthest_first for n in self.parts_at[qubit]
            }
            # A part with a frame also reaches those that it meets outside the patch.
            for framed in sorted(kept.intersection(self._anchors)):
                for number in self._noncommuting[framed]:
                    reached.setdefault(number, distances[self._anchors[framed]])
            for number in reached.keys() - kept:
                if self._size(list({*distances, *self._needed(number)})) <= size:
                    strength = self._strengths[number]
                    commutator = strength * sum(
                        self._strengths[n] for n in self._noncommuting[number] if n in kept
                    )
                    # A long string passes many sites whose Trotter error it has no part in.
                    is_idle = number in self._anchors and not commutator
                    distance = reached[number] + size * is_idle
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
            for qubit in self._needed(best):
                distances.setdefault(qubit, ranks[best][0] + 1)


def _strings(part: Block) -> list[PauliString]:
    """Return the Pauli strings of the part's operators, on the block's qubits."""
    positions = dict(enumerate(part.qubits))
    forms = [form for form in (part.hamiltonian, *part.jumps) if isinstance(form, PauliSum)]
    return [string for form in forms for string in form.on(positions).terms]
