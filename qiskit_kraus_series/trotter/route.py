"""The routes by steps, one for each way to apply the jumps."""

from __future__ import annotations

from functools import partial

import numpy as np

from .. import limits
from ..model.blocks import Block
from ..model.varying.points import Points
from ..synthesis.factors import Expansion, TermSize, Unbuilt
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import is_noisy
from ..synthesis.request import Request
from ..synthesis.routes.route import Estimate, Route
from .circuits import build_steps
from .counts import choose_counts, exposure_of, target_error
from .draws import build_drawn
from .layers import why_not_local
from .patches import PartGraph
from .sampled_jumps import DRAWS_PER_SHOT
from .step_layout import JumpSampling, StepLayout, lay_out, sensitivity

_FEW_STEPS = 4
_SIGNED_WEIGHT = 2.0
"""About what it takes to extrapolate the added noise away."""


def why_not_steps(block: Block, request: Request) -> str:
    options = request.options
    if options.order is not None or options.paper or request.longest == np.inf:
        return 'they take no order, construction="paper" or infinite time'
    if block.drive.signed if block.drive else not block.is_plain:
        return "they take no negative rates"
    return why_not_local(block)


def _fits(way: JumpSampling, block: Block, request: Request) -> bool:
    # Up to two qubits the exact circuit is no deeper than a few steps, at any time.
    if block.num_qubits <= 2 and request.options.method == "auto" and is_noisy(request):
        return False
    return not why_not_steps(block, request) and lay_out(block, request, way) is not None


def _estimate(way: JumpSampling, block: Block, request: Request) -> Estimate:
    layers = lay_out(block, request, way)
    assert layers is not None
    count, precision = _likely_count(layers, request.deciding), request.reading.precision
    # Routes are compared by their errors in the result, after any magnification.
    bias = target_error(request) * request.reading.magnification
    weight, numbers = 1.0, 4000.0 * block.num_qubits
    if layers.drawn is not None:
        draws, most = precision**-2, limits.DRAWS if layers.resets else limits.TERMS / 4
        numbers *= max(min(draws, most) / 10, 1)
        if DRAWS_PER_SHOT * draws > most:
            bias += 0.5 / np.sqrt(most)
    excess = layers.excess * sensitivity(request)
    if way is JumpSampling.ALL and request.options.weight_one:
        bias += min(excess, 0.25)
    elif way is JumpSampling.ALL:
        weight = _SIGNED_WEIGHT
        bias = max(bias, min(excess**3, 0.05))
    return Estimate(
        gates=layers.gates(count),
        ancillas=sum(map(len, layers.with_ancillas.values())),
        numbers=numbers,
        exposure=exposure_of(layers, count, request),
        weight=weight,
        bias=bias,
    )


def _likely_count(layers: StepLayout, request: Request) -> int:
    """The error of s steps is about t³/s² times the nested commutators at a site.

    Without noise no choice depends on the count, and those are not worth finding.
    """
    if request.options.steps:
        return max(request.options.steps)
    if not is_noisy(request) or request.points is None or not layers.layers:
        return _FEW_STEPS
    longest = Points(request.at.table[[request.times.argmax()]])
    lattice = PartGraph(layers.layers, longest)
    commutators = max(map(lattice.commutators, lattice.parts_at))
    count = np.sqrt(commutators * longest.times[0] ** 3 / target_error(request)) / 10
    return int(np.clip(np.ceil(count), 1, limits.STEPS))


def _expand(way: JumpSampling, block: Block, request: Request) -> Expansion:
    lowering, num_points = lowering_for(request.target), len(request.at)
    layers = lay_out(block, request, way)
    assert layers is not None
    counting = request.with_reading(precision=lowering.step_precision(block, request))
    scheme, step_error, doubts, is_traded = choose_counts(layers, counting)
    visits, runs = layers.visits(scheme.counts), scheme.runs
    limits.check_table(
        visits * num_points * lowering.numbers_per_part,
        "The angles of the steps",
        "Use fewer steps.",
        times=num_points,
    )
    own = request.with_options(tolerance=request.options.tolerance / max(visits, 1))
    if layers.drawn is None:
        build = partial(build_steps, block, layers.layers, runs, doubts, own)
    else:
        build = partial(build_drawn, block, layers, scheme, own)
    has_ancillas = any(layers.with_ancillas.values())
    factor = Unbuilt(
        block.qubits,
        np.repeat(runs.weights[:, None], num_points, axis=1),
        TermSize(layers.gates(scheme.counts[-1]), int(has_ancillas), 0),
        np.arange(len(runs.runs)),
        build,
        is_final=bool(block.jumps) and layers.drawn is None,
    )
    return Expansion(
        [factor],
        np.zeros(num_points),
        estimates={"step_error": step_error},
        steps=scheme.counts,
        is_traded=is_traded,
    )


_REASONS = {
    JumpSampling.ALL: "Trotter steps with drawn resets, whose added dephasing is extrapolated away",
    JumpSampling.UNSIGNED: "Trotter steps with drawn jumps",
    JumpSampling.NONE: "no exact route was taken, so Trotter steps",
}
STEP_ROUTES = tuple(
    Route(
        "steps",
        f"{reason}; depth grows with time: see step_error",
        partial(_fits, way),
        partial(_estimate, way),
        partial(_expand, way),
    )
    for way, reason in _REASONS.items()
)
