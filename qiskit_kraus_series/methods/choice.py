"""The one place that compares routes: the least expected error wins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..channels.operators import SeriesTooLong
from ..device.target.default import DEFAULT_ESTIMATOR
from ..exceptions import KrausSeriesError, TooManyTimes
from ..model.analysis import SystemAnalysis, measure
from ..model.blocks import Block, constant_block
from ..model.varying.points import Points
from ..synthesis.factors import Expansion
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import cost_of_shots, device_error, is_noisy
from ..synthesis.request import Request
from ..synthesis.routes.route import Estimate, Route
from .routes import Proposal, describe, propose

_CLEAR_GAIN = 1.25
"""By how much a later route must beat an exact one."""


def expected_error(estimate: Estimate, request: Request) -> float:
    """For an observable of norm 1, beyond the precision asked."""
    if not is_noisy(request):
        return estimate.bias
    noise = device_error(estimate.exposure, request)
    return estimate.bias + noise + cost_of_shots(estimate.weight, request)


def ranked(block: Block, request: Request) -> Iterator[Proposal]:
    """The proposals from the best on. None beats one without error, which is given at once."""
    errors: dict[Proposal, float] = {}
    for proposal in propose(block, request):
        error = expected_error(proposal.estimate, request)
        if error == 0:
            yield proposal
            continue
        # Estimates are rough, and the order of exact routes is known to be good.
        follows_exact = any(not other.estimate.bias for other in errors)
        errors[proposal] = error * (_CLEAR_GAIN if follows_exact else 1)
    yield from sorted(errors, key=errors.__getitem__)


def choose(block: Block, request: Request) -> Proposal:
    return next(ranked(block, request))


def expand(block: Block, request: Request) -> Expansion:
    """The block's factors for all the points together, by the best route that works."""
    proposals = ranked(block, request)
    route, estimate = next(proposals)
    while True:
        try:
            return _expand_by(route, block, replace(request, is_last=False))
        except SeriesTooLong:
            following = next(proposals, None)
            # A long exact series still comes before a route with a bias.
            if following is None or (following.estimate.bias and not is_noisy(request)):
                return _expand_by(route, block, request)
        except KrausSeriesError as error:
            # Only now has a route with a bias found out whether it can keep that small.
            following = next(proposals, None)
            if following is None or not estimate.bias or isinstance(error, TooManyTimes):
                raise
        route, estimate = following


def _expand_by(route: Route, block: Block, request: Request) -> Expansion:
    taken = [(route.method, route.reason)]
    if _should_fit_any_time(route, block, request):
        # A limit that only the extra point passes is no reason to refuse.
        with suppress(KrausSeriesError):
            return replace(route.expand(block, _with_typical_point(block, request)), routes=taken)
    return replace(route.expand(block, request), routes=taken)


def _should_fit_any_time(route: Route, block: Block, request: Request) -> bool:
    """Whether to draw templates that a later run at other times finds transpiled."""
    return (
        request.reusable
        and lowering_for(request.target).counts_gates
        and request.options.order is None
        and block.num_qubits <= route.reusable_qubits
        and not (block.drive and block.drive.functions)
    )


def _with_typical_point(block: Block, request: Request) -> Request:
    """The request with one more point, at which every term shows."""
    values = request.at.values[-1]
    if block.drive is not None:
        # A value of 0 would hide terms that the next one needs.
        values = np.where(values == 0, np.abs(request.at.values).max(initial=0) or 0.61, values)
        block = constant_block(block.qubits, block.drive.at_values(values), block.eps)
    rates = np.abs(block.matrices.losses[block.matrices.losses != 0])
    slowest = rates.min() if len(rates) else block.matrices.hamiltonian.size or 1.0
    return replace(request, points=request.at.and_point(values, 0.83 / slowest), spare_points=1)


def analyze(blocks: Sequence[Block], hbar: float, time: float | None) -> SystemAnalysis:
    """What the default Estimator would choose."""
    points = None if time is None else Points.after(time)
    request = Request(target=DEFAULT_ESTIMATOR, points=points)
    method: str | None
    try:
        routes = [choose(block, request).route for block in blocks]
        method, reason = describe([(route.method, route.reason) for route in routes])
    except KrausSeriesError as error:
        method, reason = None, str(error)
    return SystemAnalysis(method, reason, tuple(b.qubits for b in blocks), measure(blocks, hbar))
