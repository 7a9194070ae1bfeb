"""The ways from a block to its terms, one to a file. Nothing outside knows one by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..exceptions import KrausSeriesError
from ..model.blocks import Block
from ..synthesis.request import Request
from ..synthesis.routes.charge import CHARGE
from ..synthesis.routes.closed_form import DENSE, LADDER, SERIES, SHORT_LADDER
from ..synthesis.routes.dephasing import DEPHASING
from ..synthesis.routes.general import GENERAL
from ..synthesis.routes.ising import ISING
from ..synthesis.routes.memory import BATHS, GIVEN_MAPS
from ..synthesis.routes.pauli import CHEAP_PAULI, PAULI
from ..synthesis.routes.route import Estimate, Route
from ..synthesis.routes.shift import SHIFT
from ..trotter.route import STEP_ROUTES
from .refusals import refusal

ROUTES = (
    CHEAP_PAULI,
    SERIES,
    SHORT_LADDER,
    DEPHASING,
    ISING,
    SHIFT,
    LADDER,
    DENSE,
    CHARGE,
    GENERAL,
    PAULI,
    *STEP_ROUTES,
    BATHS,
    GIVEN_MAPS,
)
"""In the order in which they win a tie, which is that of their usual cost."""


class Proposal(NamedTuple):
    route: Route
    estimate: Estimate


def propose(block: Block, request: Request) -> Iterator[Proposal]:
    """From each route of the method asked that fits, in order; a refusal if there is none."""
    runs_backward = request.points is not None and request.times.min() < 0
    reasons = set()
    for route in _wanted(block, request):
        if route.reason in reasons or not route.fits(block, request):
            continue
        if runs_backward and not route.runs_backward:
            continue
        reasons.add(route.reason)
        yield Proposal(route, route.estimate(block, request))
    if not reasons and runs_backward:
        raise KrausSeriesError('A negative time needs method="pauli" or "auto".')
    if not reasons:
        raise KrausSeriesError(refusal(block, request))


def has_route(block: Block, request: Request) -> bool:
    return any(route.fits(block, request) for route in _wanted(block, request))


def _wanted(block: Block, request: Request) -> list[Route]:
    """Those of the method asked. A route that reads only H and the jumps must never see a bath."""
    has_memory = block.memory is not None
    return [
        route
        for route in ROUTES
        if request.options.method in ("auto", route.method) and route.knows_memory == has_memory
    ]


def describe(taken: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """The method and the reason that stand for those of several blocks."""
    counts = Counter(taken or [(PAULI.method, PAULI.reason)])
    method = "+".join(sorted({method for method, _ in counts}))
    if len(counts) == 1:
        return method, next(iter(counts))[1]
    return method, "; ".join(f"{n} block(s): {reason}" for (_, reason), n in counts.items())
