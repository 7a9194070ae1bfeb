"""Which parts take fitted circuits on a noisy device, and where their ancillas lie.

A fitted circuit couples only neighbors on a line. The ancilla of a bond lies between its two sites,
so a chain becomes the line site, ancilla, site, ancilla, which a heavy-hex lattice holds without
swaps. The sites are then no longer neighbors, so the bond's Hamiltonian joins its jump in one part.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from itertools import combinations, pairwise, permutations

from ..device.target.description import TargetDescription
from ..model.blocks import Block
from ..model.terms import colors
from ..model.varying.coefficients import ONE, Coefficient
from ..synthesis.factors import two_qubit_gates
from ..synthesis.fitting.search import MOST_WIDE_FITS
from ..synthesis.noise_estimate import is_noisy
from ..synthesis.request import Request
from .collective_jumps import is_collective
from .collisions import CollisionGenerator
from .commuting_terms import CommutingTerm
from .fitted_circuits import RankTwoGenerator, fitted_method
from .framed_parts import wide_core
from .layers import content_of
from .parts import COLLISIONS, PartCircuit, PartMethod, Parts, parts_of, strings_of

_CLEAR_GAIN = 0.8
"""The share of another method's two-qubit gates that a fitted circuit may take. It has four √X for
each of them, more than most circuits, so a small saving would be none."""
_SPANS, _DRIVEN_SPANS = 4, 12
"""About the distinct spans of a part in an extrapolation over a few steps, without a drive and with
one. They only serve to count the fits before the steps are chosen."""


def parts_for(block: Block, request: Request) -> Parts:
    """Return the block's parts: exact ones, or on a noisy device also fitted ones."""
    exact = parts_of(block, request.target)
    if not is_noisy(request):
        return exact
    wide = [part for part in set(exact.first_equal.values()) if _width(part) == 4]
    spans = sum(_DRIVEN_SPANS if part.drive and part.drive.functions else _SPANS for part in wide)
    points = request.deciding.points
    are_few = spans * (1 if points is None else len(points)) <= MOST_WIDE_FITS
    return _fitted_parts(block, request.target, 4 if are_few else 3)


class FittedParts(Parts):
    """A block's parts, with fitted circuits on up to ``widest`` qubits where those are cheaper."""

    def __init__(self, block: Block, target: TargetDescription, widest: int) -> None:
        super().__init__(block, target)
        device = target.device
        assert device is not None
        self._needs_swaps = len(device.couplers) < math.comb(device.num_qubits, 2)
        supports = {part.qubits for part in self.first_equal}
        pairs = (pair for own in supports for pair in combinations(own, 2))
        self._supports_with: Counter[tuple[int, ...]] = Counter(pairs)
        self._searches: dict[Hashable, tuple[PartMethod, PartCircuit] | None] = {}
        self._fitted: dict[Block, tuple[PartMethod, PartCircuit]] = {}
        candidates = [
            part for part in self.first_equal if 3 <= _width(part) <= widest and not wide_core(part)
        ]
        couplings = {part.qubits: part for part in self.first_equal if not part.jumps}
        replacements: dict[Block, list[Block]] = {}
        colliding: list[Block] = []
        for part in filter(_may_lose_kraus_operators, candidates):
            coupling = couplings.get(part.qubits)
            if new := self._fit_jumps(part, coupling):
                replacements[part] = new
                if coupling is not None:
                    replacements[coupling] = []
            elif self._collision_gates(part) < self._gates_on_line(part, self._order(part)):
                colliding.append(part)
        for part in candidates:
            if not part.jumps and part not in replacements and not isinstance(part, CommutingTerm):
                self._fit([part], self._gates_on_line(part, self._order(part)))
        self.layers = _relayered(self.layers, replacements)
        self._by_part |= {part: self._compare(part, (COLLISIONS,)) for part in colliding}
        self._by_part |= self._fitted
        by_content: dict[Hashable, Block] = {}
        self.first_equal = {
            part: by_content.setdefault(
                (content_of(part), part in self._fitted and self._order(part), part in colliding),
                part,
            )
            for layer in self.layers
            for part in layer
        }
        fitted_jumps = [part for new in replacements.values() for part in new]
        self.generator_types = {
            **self.generator_types,
            **dict.fromkeys(colliding, CollisionGenerator),
            **dict.fromkeys(fitted_jumps, RankTwoGenerator),
        }
        self.bonds = {part.qubits for part in self.first_equal if self._has_ancilla_between(part)}

    def _fit_jumps(self, part: Block, coupling: Block | None) -> list[Block]:
        """Return a fitted part for each jump, the first with the coupling, if that is cheaper."""
        order = self._order(part)
        gates = int(
            min(self._gates_on_line(part, order), self._collision_gates(part) / _CLEAR_GAIN)
        )
        new = [part.mapped(part.qubits, lambda form: form, [n]) for n in range(len(part.jumps))]
        if coupling is not None:
            # In layers of its own, a coupling would be applied twice in a step.
            gates += 2 * self._gates_on_line(coupling, order)
            new[0] = _joined(new[0], coupling)
        return new if self._fit(new, gates) else []

    def _collision_gates(self, part: Block) -> float:
        """Return the gates above which another circuit loses to collisions; ∞ if there are none.

        Collisions err the most in a step, so they must be clearly cheaper.
        """
        if not all(is_collective(part, jump) for jump in part.jumps):
            return math.inf
        return self._compare(part, (COLLISIONS,))[1].two_qubit_gates / _CLEAR_GAIN

    def _fit(self, parts: list[Block], gates_to_beat: int) -> bool:
        """Give all of these parts fitted circuits, if together those clearly take fewer gates."""
        left, found = int(_CLEAR_GAIN * gates_to_beat), []
        for number, part in enumerate(parts):
            # Only the first is applied once in a step. The others stand in layers further out.
            repeats, order = 2 if number else 1, self._order(part)
            key = strings_of(part), part.sites, order, left // repeats
            if key not in self._searches:
                method = fitted_method(part, order, left // repeats)
                self._searches[key] = method and self._compare(part, (method,))
            if (search := self._searches[key]) is None:
                return False
            left -= repeats * search[1].two_qubit_gates
            found.append(search)
        self._fitted.update(zip(parts, found))
        return True

    def _order(self, part: Block) -> tuple[int, ...]:
        """Return the part's own qubits along a line, with any ancilla as the highest.

        Two qubits that many parts share are likely to be neighbors on the device.
        """
        size, qubits = part.num_qubits, part.qubits
        if part.jumps and size == 2 and self._supports_with[qubits] == 1:
            return 0, 2, 1

        def shared(order: tuple[int, ...]) -> int:
            pairs = (sorted((qubits[a], qubits[b])) for a, b in pairwise(order))
            return sum(self._supports_with[tuple(pair)] for pair in pairs)

        return max(permutations(range(size)), key=shared) + (size,) * bool(part.jumps)

    def _gates_on_line(self, part: Block, order: tuple[int, ...]) -> int:
        """Return about the two-qubit gates of the part's circuit once it is routed on this line.

        Each qubit between those of a gate adds two: a swap takes three, and often serves again.
        """
        gates = 0
        for qubits, template, _ in self.trial(part).pieces:
            wires = [*qubits, *[part.num_qubits] * template.num_ancillas]
            for op in template.ops:
                if len(op.qubits) > 1:
                    places = [order.index(wires[qubit]) for qubit in op.qubits]
                    between = max(max(places) - min(places) - 1, 0) * self._needs_swaps
                    gates += two_qubit_gates([op]) * (1 + 2 * between)
        return gates

    def _has_ancilla_between(self, part: Block) -> bool:
        return self.generator_types.get(part) is RankTwoGenerator and self._order(part) == (0, 2, 1)


_fitted_parts = lru_cache(maxsize=16)(FittedParts)


def _width(part: Block) -> int:
    """Return the qubits of the part's fitted circuit, with the ancilla."""
    return part.num_qubits + bool(part.jumps)


def _may_lose_kraus_operators(part: Block) -> bool:
    """Return whether the part has jumps whose channel may be replaced by one of rank two.

    A site of many levels often jumps twice in a step, and could be left in its padding.
    """
    is_on_spins = len(part.sites) > 1 and not any(site.is_padded for site in part.sites)
    return bool(part.jumps) and is_on_spins


def _joined(jumps: Block, coupling: Block) -> Block:
    """Return the part that holds these jumps and this Hamiltonian, which act on the same qubits."""
    drive = jumps.drive
    if drive is not None:
        terms = coupling.drive.hamiltonian if coupling.drive else ((coupling.hamiltonian, ONE),)
        drive = replace(drive, hamiltonian=terms)
    elif coupling.drive is not None:
        operators = tuple(((jump, ONE),) for jump in jumps.jumps)
        rates = tuple(Coefficient(float(rate)) for rate in jumps.rates)
        drive = replace(coupling.drive, jumps=operators, rates=rates)
    return replace(jumps, hamiltonian=coupling.hamiltonian, drive=drive)


def _relayered(
    layers: list[list[Block]], replacements: dict[Block, list[Block]]
) -> list[list[Block]]:
    """Return the layers with some parts replaced by lists of new ones.

    A new part that took in a coupling takes its place, if the parts of that layer are disjoint.
    The others go into new layers.
    """
    kept = [[part for part in layer if part not in replacements] for layer in layers]
    vacancies = {
        part.qubits: own
        for layer, own in zip(layers, kept)
        if not any(colors(part.qubits for part in layer))
        for part in layer
        if replacements.get(part) == []
    }
    by_jump: dict[int, list[Block]] = defaultdict(list)
    for new in replacements.values():
        for number, part in enumerate(new):
            vacancies.pop(part.qubits, by_jump[number]).append(part)
    added: dict[tuple[int, int], list[Block]] = defaultdict(list)
    for number, parts in by_jump.items():
        for part, color in zip(parts, colors(part.qubits for part in parts)):
            added[number, color].append(part)
    return [layer for layer in (*kept, *added.values()) if layer]
