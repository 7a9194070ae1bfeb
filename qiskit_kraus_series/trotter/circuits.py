"""The circuits of Trotter steps: the parts' circuits one after the other, with shared ancillas."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import Op, Template
from ..model.blocks import Block
from ..model.varying.points import Points
from ..synthesis.factors import Dilated, Expansion, Factor, Terms, on_wires
from ..synthesis.lowering import lowering_for
from ..synthesis.lowering.gates import AlikeParts
from ..synthesis.request import Request
from .parts import PartCircuit, Piece, own_ancillas
from .product_formula import Scheme, schedule
from .sampled_jumps import CHANNEL_TOLERANCE, SampledCircuit, SampledJumps, sample_site
from .shared_gates import with_gates_cancelled
from .step_layout import StepLayout

_SHARED_ANCILLAS_UP_TO = 20
"""The largest block whose parts all share their ancillas on a simulator.

Each ancilla doubles a statevector. A wider block is beyond statevectors anyway, and there ancillas
beside their sites keep the circuit shallow and its entanglement local.
"""

_Span = tuple[float, float]
"""The beginning and the end of a stretch of time, as fractions of the whole evolution."""


class _Steps(NamedTuple):
    """The circuit for one number of steps, with the errors of its parts added up."""

    circuit: SampledCircuit
    error: np.ndarray
    integration_error: float


def build_steps(
    block: Block,
    layout: StepLayout,
    scheme: Scheme,
    error_estimate_weights: np.ndarray,
    request: Request,
) -> Expansion:
    """Return the factor that holds a circuit for each of the scheme's runs."""
    builder, runs = _StepBuilder(block, layout, scheme, request), scheme.runs
    if lowering_for(request.target).joins_parts and layout.layers:
        steps = list(map(builder.as_one_instruction, scheme.counts, runs.error_shares))
    else:
        by_count = {num_steps: builder.in_gates(num_steps) for num_steps in scheme.counts}
        steps = [by_count[run.steps] for run in runs.runs]
    circuits, sizes = [own.circuit for own in steps], np.abs(runs.weights)
    request.require(circuits[0].template.num_ancillas)
    errors = sizes[:, None] * [own.error for own in steps]
    factor: Factor
    if layout.sampled_layer is None:
        terms = [
            Dilated(own.template, own.angles, np.full(len(error), weight), error, doubt=check)
            for own, weight, error, check in zip(
                circuits, runs.weights, errors, error_estimate_weights
            )
        ]
        factor = Terms(block.qubits, terms, None)
    else:
        levels = [scheme.noises.index(run.noise) for run in runs.runs]
        factor = SampledJumps(block.qubits, circuits, levels, runs.weights)
    estimates = {}
    if block.drive and block.drive.functions:
        estimates["integration_error"] = float(sizes @ [own.integration_error for own in steps])
    return Expansion([factor], errors.sum(axis=0), estimates=estimates)


class _StepBuilder:
    """Builds a scheme's circuits. A part is synthesized once, for all the spans of its layer."""

    def __init__(self, block: Block, layout: StepLayout, scheme: Scheme, request: Request) -> None:
        self._block, self._layout, self._scheme, self._request = block, layout, scheme, request
        # For each layer, its distinct spans with their indices.
        self._spans: dict[int, dict[_Span, int]] = defaultdict(dict)
        for steps in scheme.counts:
            for layer, span in self._schedule(steps):
                self._spans[layer].setdefault(span, len(self._spans[layer]))
        # For each layer, its distinct parts, each with all the parts that equal it.
        self._equal: list[dict[Block, list[Block]]] = [defaultdict(list) for _ in layout.layers]
        for equal, parts in zip(self._equal, layout.layers):
            for part in parts:
                equal[layout.parts.first_equal[part]].append(part)
        self._circuits: dict[tuple[int, Block], tuple[PartCircuit, np.ndarray]] = {}
        for layer in layout.synthesized_layers:
            for part in self._equal[layer]:
                points, rows = _points_of_spans(part, request.at, list(self._spans[layer]))
                self._circuits[layer, part] = layout.parts.synthesize(part, points, request), rows

    def in_gates(self, steps: int) -> _Steps:
        """Return the circuit of this many steps, with the angles of any sampled jumps left at 0."""
        layout, request, first_equal = self._layout, self._request, self._layout.parts.first_equal
        sampled, order = layout.sampled_layer, list(self._schedule(steps))
        spans = np.array([span for layer, span in order if layer == sampled])
        sites = {
            part: sample_site(part, spans, self._scheme.noises, request.at)
            for part in (() if sampled is None else self._equal[sampled])
        }
        pieces: list[Piece] = []
        owners: list[Block] = []
        # For each sampled site, the index of its piece in each span.
        drawn: dict[Block, list[int]] = defaultdict(list)
        for layer, span in order:
            if layer == sampled:
                circuits = {part: site.blank_circuit() for part, site in sites.items()}
            else:
                circuits = self._layer_over(layer, span)
            for part in layout.layers[layer]:
                for qubits, template, angles in circuits[first_equal[part]].pieces:
                    if layer == sampled and template.num_angles:
                        drawn[part].append(len(pieces))
                    pieces.append(Piece(tuple(part.qubits[q] for q in qubits), template, angles))
                    owners.append(part)
        pieces, places = with_gates_cancelled(pieces, owners, request)
        columns = np.cumsum([0, *(piece.template.num_angles for piece in pieces)])
        starts = {part: columns[[places[index] for index in own]] for part, own in drawn.items()}
        bonds = own_ancillas(layout.parts, request)
        template, angles = _concatenate(pieces, self._block.num_qubits, bonds, request)
        outcomes = [sites[first_equal[part]] for part in starts]
        circuit = SampledCircuit(template, angles, outcomes, np.array([*starts.values()]))
        error, integration_error = self._errors(steps)
        return _Steps(circuit, error, integration_error + CHANNEL_TOLERANCE * len(spans))

    def as_one_instruction(self, steps: int, error_share: float) -> _Steps:
        """Return this many steps as a single instruction, which only our simulator takes."""
        # A piece's qubit beyond those of its part is an ancilla, which all the parts share.
        ancilla = self._block.num_qubits
        qubits = [
            {part: np.array([(*one.qubits, ancilla) for one in own]) for part, own in equal.items()}
            for equal in self._equal
        ]
        parts = [
            AlikeParts(together[:, piece.qubits], piece.template, piece.angles)
            for layer, span in self._schedule(steps)
            for part, circuit in self._layer_over(layer, span).items()
            for together in _in_turns(qubits[layer][part], circuit)
            for piece in circuit.pieces
        ]
        lowering = lowering_for(self._request.target)
        template, angles = lowering.joined(parts, self._block, self._request, error_share)
        return _Steps(SampledCircuit(template, angles, [], np.zeros(0)), *self._errors(steps))

    def _schedule(self, steps: int) -> Iterator[tuple[int, _Span]]:
        for layer, begin, end in schedule(len(self._layout.layers), steps):
            yield layer, (begin / 2 / steps, end / 2 / steps)

    def _layer_over(self, layer: int, span: _Span) -> dict[Block, PartCircuit]:
        """Return the circuit of each distinct part of a layer, over one span."""
        found = {part: self._circuits[layer, part] for part in self._equal[layer]}
        index = self._spans[layer][span]
        return {part: circuit.at(rows[index]) for part, (circuit, rows) in found.items()}

    def _errors(self, steps: int) -> tuple[np.ndarray, float]:
        """Return the parts' errors at each point, and their integration errors, each summed."""
        indices = defaultdict(list)
        for layer, span in self._schedule(steps):
            indices[layer].append(self._spans[layer][span])
        error, integration_error = np.zeros(len(self._request.at)), 0.0
        for (layer, part), (circuit, rows) in self._circuits.items():
            copies = len(self._equal[layer][part])
            error += copies * circuit.error[rows[indices[layer]]].sum(axis=0)
            integration_error += copies * len(indices[layer]) * circuit.integration_error
        return error, integration_error


def _in_turns(qubits: np.ndarray, circuit: PartCircuit) -> np.ndarray:
    """Split equal parts into turns, by (turn, part, qubit).

    Parts of several pieces go one at a time, since they may overlap or share the ancilla.
    """
    return qubits[:, None] if len(circuit.pieces) > 1 else qubits[None]


def _points_of_spans(part: Block, points: Points, spans: list[_Span]) -> tuple[Points, np.ndarray]:
    """Return the distinct points that the spans of a part need, and their indices[span, point].

    Unless the part depends on time, all spans of one length share a point.
    """
    begin, end = np.array(spans).T[:, :, None]
    table = np.tile(points.table, (len(spans), 1, 1))
    table[..., -1] = np.round(end - begin, 14) * points.times
    table[..., 0] = (
        points.starts + begin * points.times if part.drive and part.drive.functions else 0
    )
    if part.drive is None:
        table = table[..., [0, -1]]
    distinct, inverse = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
    return Points(distinct), inverse.reshape(len(spans), -1)


def _concatenate(
    pieces: list[Piece], size: int, bonds: list[tuple[int, ...]], request: Request
) -> tuple[Template, np.ndarray]:
    """Return one template on ``size`` qubits for the pieces in order, and its angles.

    Each of the ``bonds`` has an ancilla of its own, which its two sites may borrow. The other
    pieces share ancillas by groups of neighboring qubits. An ancilla is reset between uses.
    """
    bond_of = {own: bond for bond in bonds for own in (bond, bond[:1], bond[1:])}
    sharing = [p for p in pieces if p.template.num_ancillas > 1 or p.qubits not in bond_of]
    most = max((piece.template.num_ancillas for piece in sharing), default=0)
    if len(bonds) + most > request.max_ancillas and bonds:
        return _concatenate(pieces, size, [], request)
    width = _qubits_sharing_ancillas(most, size, request.max_ancillas - len(bonds), request)
    ops, columns, fresh = [], [np.zeros((len(request.at), 0))], count(size)
    # Every step puts the same templates on the same wires, so their gates are made once.
    placed: dict[tuple[Template, tuple[int, ...]], list[Op]] = {}
    # The wire of each ancilla, by the qubit that it lies beside and its bond or index in a piece.
    wire_of: dict[tuple[int, Hashable], int] = {}
    for qubits, template, angles in pieces:
        wires = list(qubits)
        for index in range(template.num_ancillas):
            ancilla: tuple[int, Hashable]
            if qubits in bond_of and template.num_ancillas == 1:
                ancilla = bond_of[qubits][0], bond_of[qubits]
            else:
                ancilla = min(qubits[0] // width * width + (width - 1) // 2, size - 1), index
            if ancilla in wire_of:
                ops.append(Op("reset", (wire_of[ancilla],)))
            else:
                wire_of[ancilla] = next(fresh)
            wires.append(wire_of[ancilla])
        if (key := (template, tuple(wires))) not in placed:
            placed[key] = on_wires(template.ops, wires)
        ops += placed[key]
        columns.append(angles)
    homes = tuple(home for home, _ in wire_of)
    return Template(tuple(ops), size, len(wire_of), homes=homes), np.hstack(columns)


def _qubits_sharing_ancillas(ancillas: int, size: int, room: float, request: Request) -> int:
    """Return how many neighboring qubits form a group, if a piece takes up to ``ancillas``."""
    target = request.target
    is_small_simulation = size <= _SHARED_ANCILLAS_UP_TO and target.compiler is None
    if not ancillas or is_small_simulation or target.instructions.cuts_light_cones:
        return size
    most_groups = max(min(room, size * ancillas) // ancillas, 1)
    return max(2 * ancillas, int(np.ceil(size / most_groups)))
