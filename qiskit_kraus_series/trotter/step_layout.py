"""The layout of a Trotter step: the order of its layers, and which jumps are sampled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import limits
from ..model.blocks import Block
from ..model.varying.points import Points
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import (
    Exposure,
    have_ancillas_beside,
    is_noisy,
    local_exposure,
    partners_of,
    routing_factor,
    with_ancillas,
)
from ..synthesis.request import Request
from .collective_jumps import CollectivePart
from .commuting_terms import CommutingTerm
from .fitted_parts import parts_for
from .framed_parts import FramedPart, commuting_layers, jumping_qubit, wide_core
from .generators import Generator
from .parts import Parts, own_ancillas
from .product_formula import schedule
from .shared_gates import SavedGates
from .unraveling import Unraveling

_TRIAL_SPANS = np.lib.stride_tricks.sliding_window_view(np.linspace(0, 1, 8), 2)
"""Seven equal spans, which stand for the steps before their number is known."""


class JumpSampling(Enum):
    """Which single-site jumps are sampled, in place of being applied through ancillas.

    Dephasing is a mixture of rotations, but loss is no positive mixture of resets and rotations. To
    sample it we add dephasing, which an extrapolation with signed weights then removes.
    """

    ALL = "all"
    UNSIGNED = "those that need no signed weights"
    NONE = "none"


class SamplingCost(NamedTuple):
    """What it costs to sample one site's jumps over the whole evolution, at the worst point.

    Attributes:
        resets: The expected number of resets.
        added_noise: The fraction of the Bloch vector that is lost to the added dephasing.
    """

    resets: float = 0.0
    added_noise: float = 0.0


@dataclass(frozen=True, eq=False)
class StepLayout:
    """The layers of a symmetric Trotter step, and what they cost.

    Attributes:
        parts: The source of the parts' circuits.
        layers: The parts of each layer, from the outermost layer to the innermost.
        sampled_layer: The index of the layer whose jumps are sampled, if there is one.
        sampling: The largest costs among the sites of that layer.
    """

    parts: Parts
    layers: list[list[Block]]
    sampled_layer: int | None = None
    sampling: SamplingCost = field(default_factory=SamplingCost)

    @property
    def synthesized_layers(self) -> list[int]:
        """The indices of the layers that are not sampled."""
        return [index for index in range(len(self.layers)) if index != self.sampled_layer]

    @cached_property
    def ancilla_sites(self) -> dict[int, list[int]]:
        """For each synthesized layer, the first qubit of each part that takes ancillas."""
        trial = self.parts.trial
        return {
            index: [part.qubits[0] for part in self.layers[index] if trial(part).ancillas]
            for index in self.synthesized_layers
        }

    def gates(self, steps: int) -> int:
        """Return the number of two-qubit gates in this many steps, before routing."""
        repeats = self._repeats(steps)
        alone = sum(repeats[index] * gates for index, gates in self._layer_gates.items())
        return alone - self._saved_gates(steps)

    def applications(self, counts: tuple[int, ...]) -> int:
        """Return how many parts are applied in the circuits of all these numbers of steps."""
        repeats = sum(map(self._repeats, counts), Counter[int]())
        sizes = [sum(map(_num_channels, layer)) for layer in self.layers]
        return sum(sizes[index] * times for index, times in repeats.items())

    def exposure(self, steps: float, request: Request) -> Exposure:
        """Return the device noise that an observable is exposed to in about this many steps."""
        whole, partners = max(round(steps), 1), self._partners
        gates = self.gates(whole) * routing_factor(partners, request)
        # An ancilla between two sites takes no swaps, and neither do the sites that borrow it.
        beside = {site for bond in own_ancillas(self.parts, request) for site in bond}
        sites = [site for own in self.ancilla_sites.values() for site in own if site not in beside]
        repeats = self._repeats(whole)
        resets = sum(repeats[index] for index, own in self.ancilla_sites.items() if own)
        exposure = local_exposure(gates, max(len(partners), 1), resets, self.reach)
        # Collisions follow one another, so every site waits for them all, and for their resets.
        for index, serial in self._serial.items():
            exposure = exposure._replace(
                layers=exposure.layers + repeats[index] * serial.layers,
                resets=exposure.resets + repeats[index] * serial.resets,
            )
        exposure = with_ancillas(exposure, sites, partners, request)
        # A sampled reset holds up its own site and both neighbors.
        return exposure._replace(resets=exposure.resets + 3 * self.sampling.resets)

    @cached_property
    def _layer_gates(self) -> dict[int, int]:
        gates = {n: _gates_of(self.layers[n], self.parts) for n in self.synthesized_layers}
        if self.sampled_layer is not None:
            gates[self.sampled_layer] = _frame_gates(self.layers[self.sampled_layer])
        return gates

    @cached_property
    def _partners(self) -> Counter[int]:
        return partners_of(own for layer in self.layers for part in layer for own in _coupled(part))

    @cached_property
    def _serial(self) -> dict[int, Exposure]:
        """For each layer with collisions, the gates and inner resets of its longest part."""
        found: dict[int, Exposure] = {}
        for index, layer in enumerate(self.layers):
            for part in (part for part in layer if isinstance(part, CollectivePart)):
                trial = self.parts.trial(part)
                resets = sum(op.name == "reset" for op in trial.pieces[0].template.ops)
                own = Exposure(layers=trial.two_qubit_gates, resets=resets)
                found[index] = max(own, found.get(index, own))
        return found

    @cached_property
    def reach(self) -> int:
        """The most other sites that a commuting term couples a site to, up to three."""
        terms = [part for own in self.layers for part in own if isinstance(part, CommutingTerm)]
        return min(max((part.num_qubits - 1 for part in terms), default=1), 3)

    @cached_property
    def _saved_gates(self) -> SavedGates:
        return SavedGates(self.layers, self.parts)

    def _repeats(self, steps: int) -> Counter[int]:
        return Counter(layer for layer, _, _ in schedule(len(self.layers), steps))


def lay_out(block: Block, request: Request, sampling: JumpSampling) -> StepLayout | None:
    """Return the layout, or ``None`` if it samples no more sites than a plainer choice."""
    parts = parts_for(block, request)
    if not request.reading.precision or not lowering_for(request.target).counts_gates:
        return _unsampled(parts, parts.layers) if sampling is JumpSampling.NONE else None
    if sampling is JumpSampling.NONE:
        return _unsampled(parts, _ordered(parts.layers, parts))
    if not (sampled := _sampled_sites(block, request.deciding, sampling)):
        return None
    others = [[part for part in layer if part not in sampled] for layer in parts.layers]
    layers = _ordered([layer for layer in others if layer], parts)
    # Sampled jumps take no gates, so they can stand where a layer is applied twice in a step.
    index = max(len(layers) - 1, 0)
    # Those in frames do take gates, and get an end of the step if they are among the two dearest.
    frame_gates = _frame_gates(sampled)
    if frame_gates and sum(_gates_of(layer, parts) > frame_gates for layer in layers) < 2:
        layers, index = layers[::-1], len(layers)
    layers.insert(index, list(sampled))
    return StepLayout(parts, layers, index, SamplingCost(*map(max, zip(*sampled.values()))))


def dephasing_sensitivity(request: Request) -> float:
    """Return how much more the added dephasing matters here than for a string on two sites.

    It adds up over the sites of a Pauli string, which favors ancillas for long strings. Where there
    can be no ancilla the jumps must be sampled anyway, and ``step_error`` reports the price.
    """
    if request.room <= 0 or request.options.max_ancillas == 0:
        return 1.0
    return max(request.reading.string_weight / 2, 1.0) * request.reading.magnification


def _unsampled(parts: Parts, layers: list[list[Block]]) -> StepLayout:
    """Return the layout of these layers, none of which is sampled.

    The steps of a lone layer merge into one. If it is not exact, an empty layer keeps them apart.
    """
    return StepLayout(
        parts, [[], *layers] if len(layers) == 1 and parts.generator_types else layers
    )


def _coupled(part: Block) -> list[tuple[int, ...]]:
    """Return the sets of qubits that a part's gates couple. Some couple only neighbors."""
    if isinstance(part, CommutingTerm):
        return [(part.qubits[j], part.qubits[k]) for j, k in part.links]
    if isinstance(part, FramedPart) and (core := wide_core(part)):
        return [tuple(part.qubits[q] for q in gate.qubits) for gate in core.frame.couplings]
    return list(pairwise(part.qubits)) if isinstance(part, CollectivePart) else [part.qubits]


def _num_channels(part: Block) -> int:
    """Return how many small channels a part counts as: one, or one for each of its gates."""
    if isinstance(part, FramedPart):
        return 1 + _frame_gates([part])
    if isinstance(part, CommutingTerm) and part.num_qubits > limits.STEP_QUBITS:
        return 2 * (part.num_qubits + len(part.strings))
    return 2 * part.num_qubits * len(part.jumps) if isinstance(part, CollectivePart) else 1


def _gates_of(layer: list[Block], parts: Parts) -> int:
    return sum(parts.trial(part).two_qubit_gates for part in layer)


def _frame_gates(parts: Iterable[Block]) -> int:
    """Return the two-qubit gates that lead into the Clifford frames of parts, and out again."""
    return sum(2 * len(core.frame.couplings) for core in map(wide_core, parts) if core)


def _ordered(layers: list[list[Block]], parts: Parts) -> list[list[Block]]:
    """Put the two dearest layers innermost and outermost, where each is applied once in a step."""
    layers = sorted(layers, key=lambda layer: _gates_of(layer, parts), reverse=True)
    if len(layers) < 3:
        return layers[::-1]
    inner, outer, *middle = (list(layer) for layer in layers)
    # A site's jumps join one of those two if it leaves the site idle, which halves their resets.
    busy = [{qubit for part in layer for qubit in part.qubits} for layer in (inner, outer)]
    for layer in middle:
        for part in [part for part in layer if part.jumps and part.num_qubits == 1]:
            for host, qubits in zip((inner, outer), busy):
                if part.qubits[0] not in qubits:
                    host.append(part)
                    layer.remove(part)
                    break
    return [outer, *(layer for layer in middle if layer), inner]


def _sampled_sites(
    block: Block, request: Request, sampling: JumpSampling
) -> dict[Block, SamplingCost]:
    """Return the parts whose jumps are to be sampled, with the cost of each."""
    target, reading = request.target, request.reading
    if request.options.dilation == "stinespring" or request.points is None:
        return {}
    if not target.takes_shots and not is_noisy(request):
        return {}
    # KrausSeriesSampler, which allows no signed weights, needs a trajectory for every shot.
    draws = 0 if reading.allows_signs else reading.precision**-2
    if draws > limits.TERMS or draws * block.num_qubits > limits.TABLE_ENTRIES / 1000:
        return {}
    # A simulator does better with one circuit and its ancillas than with many that have resets.
    wants_resets = (
        target.device.has("reset") if target.device else request.options.max_ancillas == 0
    )
    may_reset = wants_resets and target.instructions.follows_resets and draws <= limits.DRAWS
    parts, points = parts_for(block, request), request.at
    costs = request.cache.once((parts, points.table.tobytes()), _sampling_costs, parts, points)
    sites = {part: cost for part, cost in costs.items() if may_reset or not cost.resets}
    negligible = reading.precision / 20 / dephasing_sensitivity(request)
    unsigned = {part: cost for part, cost in sites.items() if cost.added_noise < negligible}
    if sampling is JumpSampling.UNSIGNED:
        return unsigned
    signed = [part.qubits[0] for part in sites if part not in unsigned]
    if not signed or not reading.allows_signs:
        return {}
    # An ancilla beside its site takes no swap, and saves most of the shots and circuits.
    partners = partners_of(own for part in parts.first_equal for own in _coupled(part))
    are_few = 2 * len(signed) < block.num_qubits and len(signed) <= request.max_ancillas
    return {} if are_few and have_ancillas_beside(signed, partners, request) else sites


def _sampling_costs(parts: Parts, points: Points) -> dict[Block, SamplingCost]:
    """Return the cost of sampling each part that is a single qubit, if only in a frame.

    They all go into one layer, so a part in a frame must commute with those before it.
    """
    rows, costs = np.arange(len(points)), dict[Block, SamplingCost]()
    cores = {part: core for part in parts.first_equal if (core := jumping_qubit(part))}
    for part in commuting_layers(list(cores))[0] if cores else ():
        if (first := parts.first_equal[part]) in costs:
            costs[part] = costs[first]
        else:
            found = Unraveling.of(
                Generator(cores[part].block, points).channels(rows, _TRIAL_SPANS, 1.0, 1e-9)
            )
            costs[part] = SamplingCost(
                found.resets.sum(axis=1).max(), found.excess.sum(axis=1).max()
            )
    return costs
