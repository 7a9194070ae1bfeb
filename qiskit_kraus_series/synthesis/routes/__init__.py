"""The ways from a block to its terms, one to a file, and the order in which they are tried."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from ...exceptions import KrausSeriesError
from ...systems.analysis import SystemAnalysis
from ...systems.blocks import Block
from ...systems.relations import measure
from ...systems.varying.points import Points
from ..request import Goal, Route
from .charge import CHARGE
from .closed_form import DENSE, LADDER, SERIES, SHORT_LADDER
from .dephasing import DEPHASING
from .general import GENERAL
from .ising import ISING
from .pauli import CHEAP_PAULI, PAULI
from .refusals import refusal
from .shift import SHIFT
from .steps import STEPS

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
    STEPS,
)
"""Cheapest first, and steps last."""


def routes(block: Block, goal: Goal) -> Iterator[Route]:
    """The routes of the goal's method that fit, in order; a refusal if there is none."""
    tried = set()
    for route in ROUTES:
        if (
            route.reason not in tried
            and goal.method in ("auto", route.method)
            and route.fits(block, goal)
        ):
            tried.add(route.reason)
            yield route
    if not tried:
        raise KrausSeriesError(refusal(block, goal))


def has_route(block: Block, goal: Goal) -> bool:
    return any(
        goal.method in ("auto", route.method) and route.fits(block, goal) for route in ROUTES
    )


def describe(taken: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """The method and the reason that stand for those of several blocks."""
    counts = Counter(taken or [(PAULI.method, PAULI.reason)])
    method = "+".join(sorted({method for method, _ in counts}))
    if len(counts) == 1:
        return method, next(iter(counts))[1]
    return method, "; ".join(f"{n} block(s): {reason}" for (_, reason), n in counts.items())


def analyze(blocks: Sequence[Block], hbar: float, time: float | None) -> SystemAnalysis:
    goal = Goal(points=None if time is None else Points.after(time), dense=True)
    method: str | None
    try:
        first = [next(routes(block, goal)) for block in blocks]
        method, reason = describe([(route.method, route.reason) for route in first])
    except KrausSeriesError as error:
        method, reason = None, str(error)
    return SystemAnalysis(method, reason, tuple(b.qubits for b in blocks), measure(blocks, hbar))
