"""Which jumps are drawn at random in place of ancillas, and the order of the layers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .. import limits
from ..model.blocks import Block
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import have_ancillas_beside, is_noisy, partners_of
from ..synthesis.request import Request
from .circuits import part_gates
from .generators import Generator
from .layers import content_of, layers_of
from .product_formula import schedule
from .unraveling import Unraveling

_SPANS = np.lib.stride_tricks.sliding_window_view(np.linspace(0, 1, 8), 2)
"""Shares of a run, over which a site's channel shows what kind it is."""


class JumpSampling(Enum):
    """The jumps of single sites that are drawn."""

    ALL = "all"
    UNSIGNED = "those that need no signed weights"
    NONE = "none"


class Site(NamedTuple):
    """Over a whole run, at most: the resets that a site's jumps need, and the noise they add."""

    resets: float
    excess: float


@dataclass(frozen=True, eq=False)
class StepLayout:
    """A step's layers from the outermost in. That numbered ``drawn`` holds the ``sites``."""

    layers: list[list[Block]]
    drawn: int | None
    sites: list[Site]

    @property
    def resets(self) -> float:
        return max((site.resets for site in self.sites), default=0.0)

    @property
    def excess(self) -> float:
        return max((site.excess for site in self.sites), default=0.0)

    @cached_property
    def partners(self) -> Counter[int]:
        return partners_of(part.qubits for layer in self.layers for part in layer)

    @cached_property
    def with_ancillas(self) -> dict[int, list[int]]:
        """By layer, the first qubit of each part that takes ancillas."""
        return {
            number: [part.qubits[0] for part in layer if part.jumps]
            for number, layer in enumerate(self.layers)
            if number != self.drawn
        }

    def passes(self, count: int) -> Counter[int]:
        """How often each layer is applied in so many steps."""
        return Counter(layer for layer, _, _ in schedule(len(self.layers), count))

    def gates(self, count: int) -> float:
        passes = self.passes(count)
        return sum(passes[n] * sum(map(part_gates, self.layers[n])) for n in self.with_ancillas)

    def visits(self, counts: tuple[int, ...]) -> int:
        """How often a part is applied, in the circuits of all these counts."""
        return sum(len(self.layers[n]) * k for c in counts for n, k in self.passes(c).items())


_layers_of = lru_cache(maxsize=16)(layers_of)


def lay_out(block: Block, request: Request, way: JumpSampling) -> StepLayout | None:
    """``None`` if the way cannot be taken, or draws no more than a plainer one."""
    layers = _layers_of(block)
    if not request.reading.precision or not lowering_for(request.target).counts_gates:
        return StepLayout(layers, None, []) if way is JumpSampling.NONE else None
    drawn = {} if way is JumpSampling.NONE else _drawn_sites(block, request.deciding, way)
    if way is not JumpSampling.NONE and not drawn:
        return None
    others = [[part for part in layer if part not in drawn] for layer in layers]
    ordered = _ordered([layer for layer in others if layer])
    if not drawn:
        return StepLayout(ordered, None, [])
    # Drawn jumps take no gates, so they can stand where a layer is applied twice in a step.
    number = max(len(ordered) - 1, 0)
    return StepLayout(
        [*ordered[:number], list(drawn), *ordered[number:]], number, [*drawn.values()]
    )


def sensitivity(request: Request) -> float:
    """How much more the dephasing of drawn resets counts here than for a string on two sites.

    It adds up over a string's sites, which speaks for ancillas. Where there can be none, the draws
    must stay, and ``step_error`` tells what they cost.
    """
    if request.room <= 0 or request.options.max_ancillas == 0:
        return 1.0
    return max(request.reading.string_weight / 2, 1.0) * request.reading.magnification


def _ordered(layers: list[list[Block]]) -> list[list[Block]]:
    """The two dearest layers innermost and outermost, where each is applied once in a step."""
    layers = sorted(layers, key=lambda layer: sum(map(part_gates, layer)), reverse=True)
    if len(layers) < 3:
        return layers[::-1]
    inner, outer, *middle = (list(layer) for layer in layers)
    # So is a site's ancilla, in a layer that leaves the site alone. Its reset then holds up less.
    busy = [{qubit for part in layer for qubit in part.qubits} for layer in (inner, outer)]
    for layer in middle:
        for part in [part for part in layer if part.jumps and part.num_qubits == 1]:
            for host, qubits in zip((inner, outer), busy):
                if part.qubits[0] not in qubits:
                    host.append(part)
                    layer.remove(part)
                    break
    return [outer, *(layer for layer in middle if layer), inner]


def _drawn_sites(block: Block, request: Request, way: JumpSampling) -> dict[Block, Site]:
    target, reading = request.target, request.reading
    if request.options.dilation == "stinespring" or request.points is None:
        return {}
    if not target.takes_shots and not is_noisy(request):
        return {}
    # Samples need a draw for every shot.
    draws = 0 if reading.allows_signs else reading.precision**-2
    # A simulator does better with one circuit and its ancillas than with many that have resets.
    saves_gates = target.device is not None or request.options.max_ancillas == 0
    may_reset = saves_gates and target.instructions.follows_resets and draws <= limits.DRAWS
    if target.device is not None and not target.device.has("reset"):
        may_reset = False
    if draws > limits.TERMS or draws * block.num_qubits > limits.TABLE_ENTRIES / 1000:
        return {}
    sites = _sites(block, request)
    sites = {part: site for part, site in sites.items() if may_reset or not site.resets}
    negligible = reading.precision / 20 / sensitivity(request)
    unsigned = {part: site for part, site in sites.items() if site.excess < negligible}
    if way is JumpSampling.UNSIGNED:
        return unsigned
    signed = [part.qubits[0] for part in sites if part not in unsigned]
    if not signed or not reading.allows_signs:
        return {}
    partners = partners_of(part.qubits for layer in _layers_of(block) for part in layer)
    # There an ancilla takes no swap, and saves most of the shots and circuits.
    are_beside = 2 * len(signed) < block.num_qubits and have_ancillas_beside(
        signed, partners, request
    )
    return {} if are_beside and request.max_ancillas >= len(signed) else sites


def _sites(block: Block, request: Request) -> dict[Block, Site]:
    """The parts that hold the jumps of a single site."""
    return request.cache.once((block, request.at.table.tobytes()), _find_sites, block, request)


def _find_sites(block: Block, request: Request) -> dict[Block, Site]:
    rows = np.arange(len(request.at))
    alike: dict[Hashable, Site] = {}
    sites = {}
    for part in (part for layer in _layers_of(block) for part in layer):
        if part.num_qubits > 1 or not part.jumps:
            continue
        if (content := content_of(part)) not in alike:
            found = Unraveling.of(Generator(part, request.at).channels(rows, _SPANS, 1.0, 1e-9))
            alike[content] = Site(found.resets.sum(axis=1).max(), found.excess.sum(axis=1).max())
        sites[part] = alike[content]
    return sites
