"""Choosing the route for a block, and expanding the block by it.

A route is one way from a block of the system to weighted circuits, such as a closed form, a Choi
matrix or Trotter steps. This is the one place that compares them, and the least expected error
wins. Without a device's noise, that is the first exact route that fits. On a noisy device each
route estimates the gates, waits, resets and filters that one observable goes through. The device's
median errors turn those into an error of first order, to which the route's own bias is added, and
a little for the shots that its weights cost.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..channels.operators import SeriesTooLong
from ..device.target.default import DEFAULT_ESTIMATOR
from ..exceptions import KrausSeriesError, TooManyTimes
from ..model.analysis import SystemAnalysis, measure
from ..model.blocks import Block, constant_block
from ..model.varying.points import Points
from ..model.varying.sampled_jumps import warn_of_dips
from ..synthesis.factors import Expansion
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import cost_of_shots, device_error, is_noisy
from ..synthesis.request import Request
from ..synthesis.routes.charge import CHARGE
from ..synthesis.routes.closed_form import DENSE, LADDER, SERIES, SHORT_LADDER
from ..synthesis.routes.dephasing import DEPHASING
from ..synthesis.routes.frame import FRAME
from ..synthesis.routes.general import GENERAL
from ..synthesis.routes.ising import ISING
from ..synthesis.routes.memory import BATHS, GIVEN_MAPS
from ..synthesis.routes.pauli import CHEAP_PAULI, PAULI
from ..synthesis.routes.route import Estimate, Route
from ..synthesis.routes.shift import SHIFT
from ..trotter.route import STEP_ROUTES
from .refusals import Refusal, attempt, granted, why_no_route
from .without_tails import with_optional_tails, without_tails

ROUTES = (
    CHEAP_PAULI,
    SERIES,
    SHORT_LADDER,
    DEPHASING,
    ISING,
    FRAME,
    SHIFT,
    LADDER,
    DENSE,
    CHARGE,
    GENERAL,
    PAULI,
    without_tails(ISING),
    *map(with_optional_tails, STEP_ROUTES),
    BATHS,
    GIVEN_MAPS,
)
"""Every route, from the usually cheapest on. Of two with equal errors the earlier is taken."""

_CLEAR_GAIN = 1.25
"""The factor by which a route's expected error must be below that of an earlier, exact route.

It is a margin for the roughness of the estimates, and was not fitted. Nearer to 1, that roughness
would overrule the known order of the exact routes. A larger one keeps exact circuits on a device
whose noise makes Trotter steps the better choice.
"""


class Choice(NamedTuple):
    """The route for a block, with its estimated cost and the request that it was chosen for."""

    block: Block
    request: Request
    route: Route
    estimate: Estimate

    def serves(self, block: Block, request: Request) -> bool:
        """Whether this choice also answers another request, so that none need be made anew.

        With shots, the best route depends on the times and on how the state is read. In an exact
        run it is the first that fits, and stays so at other times or at a finer tolerance.
        """
        mine, theirs = self.request, request
        if block is not self.block:
            return False
        return mine is theirs or (
            not (mine.reading.precision or theirs.reading.precision)
            and mine.target == theirs.target
            and mine.options.tolerance >= theirs.options.tolerance
            and mine.with_options(tolerance=theirs.options.tolerance).options == theirs.options
            and _fits(self.route, block, request)
        )


def best_route(block: Block, request: Request, earlier: Choice | None = None) -> Choice | Refusal:
    """Return the route of least expected error, or the reason why there is none.

    An ``earlier`` choice is returned as it is if it serves this request too.
    """
    if earlier is not None and earlier.serves(block, request):
        return earlier
    best = attempt(next, _ranked(block, request), None)
    return Refusal(KrausSeriesError(why_no_route(block, request))) if best is None else best


def choose(block: Block, request: Request) -> Choice:
    """Return the route of least expected error, and raise the user's error if there is none."""
    return granted(best_route(block, request))


def expected_error(estimate: Estimate, request: Request) -> float:
    """Return the error that a route adds to the precision asked, for an observable of norm 1."""
    if not is_noisy(request):
        return estimate.bias
    noise = device_error(estimate.exposure, request)
    return estimate.bias + noise + cost_of_shots(estimate.weight, request)


def _ranked(block: Block, request: Request) -> Iterator[Choice]:
    """Yield the routes that fit, from the best on.

    Nothing beats a route without error, so that is yielded before later ones are even examined.
    """
    inexact: list[tuple[float, Choice]] = []
    reasons = set()
    for route in ROUTES:
        # Routes with one reason build the same circuits, and differ only in their rank.
        if route.reason in reasons or not _fits(route, block, request):
            continue
        reasons.add(route.reason)
        choice = Choice(block, request, route, route.estimate(block, request))
        error = expected_error(choice.estimate, request)
        if error == 0:
            yield choice
            continue
        follows_exact = any(not other.estimate.bias for _, other in inexact)
        inexact.append((error * (_CLEAR_GAIN if follows_exact else 1), choice))
    yield from (choice for _, choice in sorted(inexact, key=itemgetter(0)))


def _fits(route: Route, block: Block, request: Request) -> bool:
    """Whether the route belongs to the method asked, and can take the block at these points."""
    return (
        request.options.method in ("auto", route.method)
        # A route that reads only H and the jump operators would silently ignore a bath.
        and route.knows_memory == (block.memory is not None)
        and (route.runs_backward or not request.runs_backward)
        and route.fits(block, request)
    )


def with_usable_rates(block: Block, request: Request) -> Block:
    """Return the block, with the negative dips of its sampled rates cut off where they must be.

    The spline through a sampled rate may dip below 0. The dips are cut off, with a warning, if the
    block has no route with them, or if they take signed weights that the run cannot use.
    """
    if not block.may_dip:
        return block
    if not _has_route(block, request):
        if not _has_route(block.without_dips, request):
            return block
        method = request.options.method
        warn_of_dips("a coupled system of this size" if method == "auto" else method)
        return block.without_dips
    if request.reading.allows_signs and not request.options.weight_one:
        return block
    # A dip needs signed weights only if the channel as a whole is not completely positive.
    expansion = expand(block, request)
    if not isinstance(expansion, Refusal) and not expansion.is_signed:
        return block
    warn_of_dips('a Sampler or dilation="stinespring"')
    return block.without_dips


def _has_route(block: Block, request: Request) -> bool:
    return any(_fits(route, block, request) for route in ROUTES)


def expand(block: Block, request: Request, earlier: Choice | None = None) -> Expansion | Refusal:
    """Return the block's terms at all the request's points, or the reason why there are none.

    The best route is taken, or the next best where only the attempt shows that it does not work.

    Raises:
        TooManyTimes: If the tables are too large. The planner then takes fewer points at once.
    """
    if isinstance(choice := best_route(block, request, earlier), Refusal):
        return choice
    first = choice.route
    others = (own for own in _ranked(block, request) if own.route.reason != first.reason)
    while True:
        outcome = _expand_by(choice.route, block, replace(request, is_last=False))
        if not isinstance(outcome, Refusal):
            return outcome
        is_too_long = isinstance(outcome.error, SeriesTooLong)
        # Trotter steps learn only while choosing their counts whether their error stays small.
        if not is_too_long and not choice.estimate.bias:
            return outcome
        following = next(others, None)
        # Without a device's noise, a long exact series is still better than a Trotter error.
        if is_too_long and (
            following is None or (following.estimate.bias and not is_noisy(request))
        ):
            return _expand_by(choice.route, block, request)
        if following is None:
            return outcome
        choice = following


def _expand_by(route: Route, block: Block, request: Request) -> Expansion | Refusal:
    """Expand by one route, with templates that fit any time where those are wanted."""
    taken = [(route.method, route.reason)]
    if _should_fit_any_time(route, block, request):
        reusable = attempt(lambda: route.expand(block, _with_typical_point(block, request)))
        # A limit that only the extra point passes is no reason to refuse.
        if not isinstance(reusable, Refusal):
            return replace(reusable, routes=taken)
    try:
        return replace(route.expand(block, request), routes=taken)
    except TooManyTimes:
        raise
    except KrausSeriesError as error:
        return Refusal(error)


def _should_fit_any_time(route: Route, block: Block, request: Request) -> bool:
    """Whether to build templates that a later run at other times finds already transpiled."""
    return (
        request.reusable
        and lowering_for(request.target).counts_gates
        and request.options.order is None
        and block.num_qubits <= route.reusable_qubits
        and not (block.drive and block.drive.functions)
    )


def _with_typical_point(block: Block, request: Request) -> Request:
    """Return the request with one more point, at which no term or rotation vanishes.

    Its numbers are arbitrary. They are not round, so that no angle is likely to be special there.
    """
    values = request.at.values[-1]
    if block.drive is not None:
        # A value of 0 would hide terms that the next one needs.
        values = np.where(values == 0, np.abs(request.at.values).max(initial=0) or 0.61, values)
        block = constant_block(block.qubits, block.drive.at_values(values), block.eps)
    rates = np.abs(block.matrices.losses[block.matrices.losses != 0])
    slowest = rates.min() if len(rates) else block.matrices.hamiltonian.size or 1.0
    return replace(request, points=request.at.and_point(values, 0.83 / slowest), spare_points=1)


def describe(taken: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """Return one method and one reason for the metadata, given those of each block."""
    counts = Counter(taken or [(PAULI.method, PAULI.reason)])
    method = "+".join(sorted({method for method, _ in counts}))
    if len(counts) == 1:
        return method, next(iter(counts))[1]
    return method, "; ".join(f"{n} block(s): {reason}" for (_, reason), n in counts.items())


def analyze(blocks: Sequence[Block], hbar: float, time: float | None) -> SystemAnalysis:
    """Return the routes that the default Estimator would take, and the relations that hold."""
    points = None if time is None else Points.after(time)
    request = Request(target=DEFAULT_ESTIMATOR, points=points)
    qubits, taken = tuple(block.qubits for block in blocks), []
    for block in blocks:
        choice = best_route(block, request)
        if isinstance(choice, Refusal):
            return SystemAnalysis(None, str(choice.error), qubits, measure(blocks, hbar))
        taken.append((choice.route.method, choice.route.reason))
    return SystemAnalysis(*describe(taken), qubits, measure(blocks, hbar))
