"""The circuits of steps: each part's channel of weight 1, one after the other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import Op, Template
from ..model.blocks import Block
from ..signed_sums import SignedSum
from ..synthesis.factors import Dilated, Expansion, Terms
from ..synthesis.lowering import lowering_for
from ..synthesis.lowering.gates import AlikeParts
from ..synthesis.request import Request, RouteCache
from ..synthesis.routes.general import GENERAL
from ..synthesis.routes.pauli import PAULI
from ..synthesis.routes.shift import SHIFT
from .layers import content_of
from .product_formula import StepRun, intervals, schedule

_SMALL_QUBITS = 20
"""Up to here a simulator is spared: all parts share their ancillas."""


class Piece(NamedTuple):
    """A template on some of the block's qubits, with its angles by point."""

    qubits: tuple[int, ...]
    template: Template
    angles: np.ndarray


class Visit(NamedTuple):
    """A part over one span of the time: its pieces, their error by point, and the integrator's."""

    pieces: list[Piece]
    error: np.ndarray
    integration_error: float


def part_gates(part: Block) -> float:
    """About the two-qubit gates of a part's channel."""
    size = part.num_qubits
    if part.jumps:
        return 2 if size == 1 else 3 * 4**size
    if _is_rotations(part):
        assert part.paulis is not None
        return sum(2 * (x | z).bit_count() - 2 for x, z in part.paulis.hamiltonian)
    return {1: 0, 2: 3}.get(size, 4**size / 2.5)


def _is_rotations(part: Block) -> bool:
    # One rotation beats the three gates of a general pair, and two do not.
    return part.paulis is not None and (len(part.paulis.hamiltonian) < 2 or part.num_qubits != 2)


class Visits:
    """The circuits of all the parts, over every span that these counts of steps need."""

    def __init__(
        self, layers: list[list[Block]], counts: tuple[int, ...], request: Request
    ) -> None:
        self._layers = layers
        # For each layer, the number of each span, which is given as shares of the whole time.
        self._spans: dict[int, dict[tuple[float, float], int]] = defaultdict(dict)
        for steps in counts:
            for layer, begin, end in schedule(len(layers), steps):
                spans = self._spans[layer]
                spans.setdefault((begin / 2 / steps, end / 2 / steps), len(spans))
        self._request = replace(
            request.with_options(weight_one=True, max_ancillas=None).with_reading(in_z=False),
            reusable=False,
            room=np.inf,
        )
        self._alike: dict[Hashable, tuple[Expansion, np.ndarray]] = {}
        self._channels: dict[Block, tuple[Expansion, np.ndarray]] = {}

    def of(self, part: Block, layer: int, span: tuple[float, float]) -> Visit:
        if part not in self._channels:
            self._channels[part] = self._channel(part, layer)
        expansion, rows_by_span = self._channels[part]
        rows = rows_by_span[self._spans[layer][span]]
        pieces = []
        for factor in expansion.factors:
            template, angles = factor.circuit(0, shared=False)
            qubits = tuple(part.qubits[qubit] for qubit in factor.qubits)
            pieces.append(Piece(qubits, template, angles[rows]))
        integration_error = expansion.estimates.get("integration_error", 0.0)
        return Visit(pieces, expansion.error[rows], integration_error)

    def in_order(self, steps: int) -> list[Visit]:
        return [
            self.of(part, layer, (begin / 2 / steps, end / 2 / steps))
            for layer, begin, end in schedule(len(self._layers), steps)
            for part in self._layers[layer]
        ]

    def alike_in_order(self, steps: int) -> list[tuple[Visit, np.ndarray]]:
        """The same with one visit for all equal parts of a layer, and their qubits by part."""
        return [
            (self.of(part, layer, (begin / 2 / steps, end / 2 / steps)), qubits)
            for layer, begin, end in schedule(len(self._layers), steps)
            for part, qubits in self._kinds[layer]
        ]

    @cached_property
    def _kinds(self) -> list[list[tuple[Block, np.ndarray]]]:
        """By layer, a part of each kind and the qubits of all that equal it."""
        kinds = []
        for layer in self._layers:
            by_content = defaultdict(list)
            for part in layer:
                by_content[content_of(part)].append(part)
            groups = by_content.values()
            kinds.append([(own[0], np.array([part.qubits for part in own])) for own in groups])
        return kinds

    def _channel(self, part: Block, layer: int) -> tuple[Expansion, np.ndarray]:
        """On the part's own qubits, with the number of its point by (span, point of the run)."""
        content = layer, content_of(part)
        if content not in self._alike:
            points, rows = intervals(part, self._request.at, list(self._spans[layer]))
            alone = replace(part, qubits=tuple(range(part.num_qubits)))
            request = replace(self._request, points=points, cache=RouteCache())
            self._alike[content] = _expand_part(alone, request), rows
        return self._alike[content]


def _expand_part(part: Block, request: Request) -> Expansion:
    if (whole := lowering_for(request.target).part(part, request)) is not None:
        return whole
    if _is_rotations(part):
        return PAULI.expand(part, request)
    route = SHIFT if part.matrices.is_shift else GENERAL
    return route.expand(part, request).built


def build_steps(
    block: Block,
    layers: list[list[Block]],
    runs: SignedSum[StepRun],
    doubts: np.ndarray,
    request: Request,
) -> Expansion:
    """One term for each count of steps."""
    counts, num_points = tuple(run.steps for run in runs.runs), len(request.at)
    visits = Visits(layers, counts, request)
    terms, integration_error = [], 0.0
    lowering = lowering_for(request.target)
    for (run, weight), doubt, error_share in zip(runs, doubts, runs.error_shares):
        if lowering.joins_parts and layers:
            alike = visits.alike_in_order(run.steps)
            repeated = [(visit, len(qubits)) for visit, qubits in alike]
            parts = [
                AlikeParts(qubits, piece.template, piece.angles)
                for visit, qubits in alike
                for piece in visit.pieces
            ]
            template, angles = lowering.joined(parts, block, request, error_share)
        else:
            repeated = [(visit, 1) for visit in visits.in_order(run.steps)]
            pieces = [piece for visit, _ in repeated for piece in visit.pieces]
            template, angles = in_a_row(pieces, block.num_qubits, request)
        error = abs(weight) * sum((n * visit.error for visit, n in repeated), np.zeros(num_points))
        terms.append(Dilated(template, angles, np.full(num_points, weight), error, doubt=doubt))
        integration_error += abs(weight) * sum(n * visit.integration_error for visit, n in repeated)
    request.require(terms[0].template.num_ancillas)
    estimates = {}
    if block.drive and block.drive.functions:
        estimates["integration_error"] = integration_error
    error = np.sum([term.error for term in terms], axis=0)
    return Expansion([Terms(block.qubits, terms, None)], error, estimates=estimates)


def in_a_row(pieces: list[Piece], size: int, request: Request) -> tuple[Template, np.ndarray]:
    """The pieces one after the other, and their angles. The qubits of a lane share ancillas."""
    lane = _lane(max((piece.template.num_ancillas for piece in pieces), default=0), size, request)
    ops, columns, fresh = [], [np.zeros((len(request.at), 0))], count(size)
    # By (lane, number within a piece).
    ancilla_of: dict[tuple[int, int], int] = {}
    for qubits, template, angles in pieces:
        wires = list(qubits)
        for number in range(template.num_ancillas):
            place = qubits[0] // lane, number
            if place in ancilla_of:
                ops.append(Op("reset", (ancilla_of[place],)))
            else:
                ancilla_of[place] = next(fresh)
            wires.append(ancilla_of[place])
        ops += [op._replace(qubits=tuple(wires[q] for q in op.qubits)) for op in template.ops]
        columns.append(angles)
    homes = tuple(min(number * lane + (lane - 1) // 2, size - 1) for number, _ in ancilla_of)
    return Template(tuple(ops), size, len(ancilla_of), homes=homes), np.hstack(columns)


def _lane(ancillas: int, size: int, request: Request) -> int:
    """How many neighboring qubits share ancillas, if a piece takes up to so many."""
    target = request.target
    is_small_simulation = size <= _SMALL_QUBITS and target.compiler is None
    if not ancillas or is_small_simulation or target.instructions.cuts_light_cones:
        return size
    most_lanes = max(min(request.max_ancillas, size * ancillas) // ancillas, 1)
    return max(2 * ancillas, int(np.ceil(size / most_lanes)))
