"""The circuits of steps in which the jumps of single sites are drawn, and take no ancilla."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import DRAWN_RESET, DRAWN_RZ, DRAWN_U, Op, Template
from ..model.blocks import Block
from ..synthesis.factors import Expansion
from ..synthesis.request import Request
from .circuits import Piece, Visits, in_a_row
from .generators import Generator
from .layers import content_of
from .product_formula import Scheme, schedule
from .sampled_jumps import Chances, DrawnCircuit, SampledJumps
from .step_layout import StepLayout
from .unraveling import RESET, Unraveling

_TOLERANCE = 1e-10


class _Stepped(NamedTuple):
    circuit: DrawnCircuit
    error: np.ndarray
    integration_error: float


def build_drawn(block: Block, layers: StepLayout, scheme: Scheme, request: Request) -> Expansion:
    """One template for each count of steps, whichever jumps are drawn."""
    visits, runs = Visits(layers.layers, scheme.counts, request), scheme.runs
    by_count = {
        count: _stepped(block, layers, visits, scheme._replace(counts=(count,)), request)
        for count in scheme.counts
    }
    request.require(by_count[scheme.counts[0]].circuit.template.num_ancillas)
    error, integration_error = np.zeros(len(request.at)), 0.0
    for run, weight in runs:
        error += abs(weight) * by_count[run.steps].error
        integration_error += abs(weight) * by_count[run.steps].integration_error
    factor = SampledJumps(
        block.qubits,
        [by_count[run.steps].circuit for run in runs.runs],
        [scheme.noises.index(run.noise) for run in runs.runs],
        runs.weights,
    )
    is_integrated = block.drive is not None and bool(block.drive.functions)
    estimates = {"integration_error": integration_error} if is_integrated else {}
    return Expansion([factor], error, estimates=estimates)


def _stepped(
    block: Block, layers: StepLayout, visits: Visits, scheme: Scheme, request: Request
) -> _Stepped:
    assert layers.drawn is not None
    (count,), sites, num_points = scheme.counts, layers.layers[layers.drawn], len(request.at)
    order = [
        (layer, (begin / 2 / count, end / 2 / count))
        for layer, begin, end in schedule(len(layers.layers), count)
    ]
    spans = np.array([span for layer, span in order if layer == layers.drawn])
    alike: dict[Hashable, tuple[Template, Chances]] = {}
    for site in sites:
        if (content := content_of(site)) not in alike:
            alike[content] = _chances(site, spans, scheme.noises, request)
    templates, chances = zip(*(alike[content_of(site)] for site in sites))

    pieces: list[Piece] = []
    # By site and then by span, the number of the first angle.
    starts: list[list[int]] = [[] for _ in sites]
    num_angles, error, integration_error = 0, np.zeros(num_points), 0.0
    for layer, span in order:
        for number, part in enumerate(layers.layers[layer]):
            if layer == layers.drawn:
                starts[number].append(num_angles)
                angles = np.zeros((num_points, templates[number].num_angles))
                own = [Piece(part.qubits, templates[number], angles)]
            else:
                visit = visits.of(part, layer, span)
                own = visit.pieces
                error += visit.error
                integration_error += visit.integration_error
            pieces += own
            num_angles += sum(piece.template.num_angles for piece in own)
    template, angles = in_a_row(pieces, block.num_qubits, request)
    circuit = DrawnCircuit(template, angles, list(chances), np.array(starts))
    return _Stepped(circuit, error, integration_error + _TOLERANCE * len(spans))


def _chances(
    site: Block, spans: np.ndarray, noises: tuple[float, ...], request: Request
) -> tuple[Template, Chances]:
    """The gates of one visit to a site, and what is drawn for them."""
    points = np.arange(len(request.at))
    found = Unraveling.of(Generator(site, request.at).channels(points, spans, 1.0, _TOLERANCE))
    flips, angles = found.flips(noises), found.angles()
    # Two different flips make up the third.
    is_possible = np.append(np.sum(flips, axis=0).any(axis=(0, 1)), found.resets.any())
    is_possible[:RESET] |= is_possible[1:RESET].sum() > 1
    is_possible[0] = True
    if np.abs(angles[:, :, is_possible, 0]).max() < _TOLERANCE:
        # Turns about Z cost a device nothing.
        ops, angles = [Op(DRAWN_RZ, (0,))], angles[..., 1:].sum(axis=-1, keepdims=True)
    else:
        ops = [Op(DRAWN_U, (0,))]
    if is_possible[RESET]:
        ops.insert(0, Op(DRAWN_RESET, (0,)))
        is_reset = np.broadcast_to(np.arange(RESET + 1) == RESET, angles.shape[:-1])
        angles = np.concatenate([is_reset[..., None], angles], axis=-1)
    return Template(tuple(ops), 1), Chances(found.resets, flips, angles)
