"""The routes by Trotter steps, one for each choice of the jumps that are sampled."""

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
from .counts import choose_counts, target_error
from .layers import why_not_local
from .patches import PartGraph
from .sampled_jumps import DRAWS_PER_SHOT
from .step_layout import JumpSampling, StepLayout, dephasing_sensitivity, lay_out

_SIGNED_WEIGHT = 2.0
"""The total weight of extrapolating the added dephasing from 1 and 3 times its value: 3/2 + 1/2."""


def why_not_steps(block: Block, request: Request) -> str:
    """Return why the block cannot be run by Trotter steps, or an empty string if it can."""
    options = request.options
    if options.order is not None or options.paper or request.longest == np.inf:
        return 'they take no order, construction="paper" or infinite time'
    if block.drive.signed if block.drive else not block.is_plain:
        return "they take no negative rates"
    return why_not_local(block)


def _fits(sampling: JumpSampling, block: Block, request: Request) -> bool:
    # Up to two qubits the exact circuit is no deeper than a few steps, at any time.
    if block.num_qubits <= 2 and request.options.method == "auto" and is_noisy(request):
        return False
    return not why_not_steps(block, request) and lay_out(block, request, sampling) is not None


def _estimate(sampling: JumpSampling, block: Block, request: Request) -> Estimate:
    layout = lay_out(block, request, sampling)
    assert layout is not None
    steps = _likely_steps(layout, request.deciding)
    # Routes are compared by their errors in the result, after any magnification.
    bias = target_error(request) * request.reading.magnification
    weight, numbers = 1.0, 4000.0 * block.num_qubits
    if layout.sampled_layer is not None:
        draws = request.reading.precision**-2
        most_draws = limits.DRAWS if layout.sampling.resets else limits.TERMS / 4
        numbers *= max(min(draws, most_draws) / 10, 1)
        if DRAWS_PER_SHOT * draws > most_draws:
            # Too few trajectories fit in a plan, and their scatter stays in the result.
            bias += 0.5 / np.sqrt(most_draws)
    dephasing = layout.sampling.added_noise * dephasing_sensitivity(request)
    if sampling is JumpSampling.ALL and request.options.weight_one:
        bias += min(dephasing, 0.25)
    elif sampling is JumpSampling.ALL:
        # Extrapolation from three multiples of the dephasing leaves its third order.
        weight, bias = _SIGNED_WEIGHT, max(bias, min(dephasing**3, 0.05))
    return Estimate(
        gates=layout.gates(steps),
        numbers=numbers,
        exposure=layout.exposure(steps, request),
        weight=weight,
        bias=bias,
    )


def _likely_steps(layout: StepLayout, request: Request) -> int:
    """Guess the number of steps, from an error of t³/steps² times a site's nested commutators.

    The guess only ranks routes by their noise. Without noise any number will do, and the
    commutators are not worth finding.
    """
    if request.options.steps:
        return max(request.options.steps)
    if not is_noisy(request) or request.points is None or not layout.layers:
        return 4
    longest = Points(request.at.table[[request.times.argmax()]])
    graph = PartGraph(layout.layers, longest, layout.parts.generator_types)
    commutators = max(map(graph.commutators, graph.parts_at))
    # The bound is loose, and extrapolation helps, so far fewer steps are needed than it says.
    steps = np.sqrt(commutators * longest.times[0] ** 3 / target_error(request)) / 10
    # It is looser still for wide terms, of which many meet at a site.
    steps /= layout.reach
    return int(np.clip(np.ceil(max(steps, graph.least_steps)), 1, limits.STEPS))


def _expand(sampling: JumpSampling, block: Block, request: Request) -> Expansion:
    lowering, num_points = lowering_for(request.target), len(request.at)
    layout = lay_out(block, request, sampling)
    assert layout is not None
    precision = lowering.step_precision(block, request)
    choice = choose_counts(layout, request.with_reading(precision=precision))
    scheme = choice.scheme
    applications, weights = layout.applications(scheme.counts), scheme.runs.weights
    limits.check_table(
        applications * num_points * lowering.numbers_per_part,
        "The angles of the steps",
        "Use fewer steps.",
        times=num_points,
    )
    per_part = request.with_options(tolerance=request.options.tolerance / max(applications, 1))
    factor = Unbuilt(
        block.qubits,
        np.repeat(weights[:, None], num_points, axis=1),
        TermSize(layout.gates(scheme.counts[-1]), int(any(layout.ancilla_sites.values())), 0),
        np.arange(len(weights)),
        partial(build_steps, block, layout, scheme, choice.error_estimate_weights, per_part),
        is_final=bool(block.jumps) and layout.sampled_layer is None,
    )
    return Expansion(
        [factor],
        np.zeros(num_points),
        estimates={"step_error": choice.error},
        steps=scheme.counts,
        is_traded=choice.steps_limited_by_noise,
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
        partial(_fits, sampling),
        partial(_estimate, sampling),
        partial(_expand, sampling),
    )
    for sampling, reason in _REASONS.items()
)
