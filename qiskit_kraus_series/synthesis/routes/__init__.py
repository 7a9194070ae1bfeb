"""The ways from a block to its terms, one to a file, and the order in which they are tried."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from ...exceptions import KrausSeriesError
from ...systems.analysis import SystemAnalysis
from ...systems.blocks import Block
from ...systems.relations import measure
from ...systems.structure.commutation import fit
from ...systems.varying.points import Points
from ..goal import Goal, Route
from .charge import CHARGE
from .closed_form import DENSE, LADDER, SERIES, SHORT_LADDER
from .dephasing import DEPHASING
from .general import GENERAL
from .ising import ISING
from .pauli import CHEAP_PAULI, PAULI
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
        raise KrausSeriesError(_refusal(block, goal))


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


def _refusal(block: Block, goal: Goal) -> str:
    method = goal.method
    if method == "pauli":
        return (
            'method="pauli" needs every jump operator to be a Pauli string, and Hamiltonian terms '
            'that commute with them and each other. Use method="auto".'
        )
    if method in ("series", "fused") and (not block.is_plain or goal.longest == math.inf):
        return (
            f'method="{method}" needs constant operators, positive rates and a finite time. Use '
            'method="auto".'
        )
    closest = fit(block) if method in ("series", "fused") else None
    if closest is not None:
        failing = [
            f"Relation ({name}) {relation}. "
            for name, relation in measure([block]).items()
            if not relation.holds and name != "condition 3"
        ]
        return (
            f'method="{method}" needs the relation [𝓗, 𝓛] = α𝓛 (condition 3), which misses by '
            f"{100 * closest.miss:.2g}% here, too much for the time asked. {''.join(failing)}"
            'Use method="auto".'
        )
    others = "".join(
        r.why_not(block, goal) for r in ROUTES if r.why_not and method in ("auto", r.method)
    )
    if method == "steps":
        return others + 'Use method="auto".'
    sizes = "; ".join(dict.fromkeys(route.limit for route in reversed(ROUTES) if route.limit))
    return (
        f"{block.num_qubits} qubits are coupled in one block, too many for its structure with "
        f'method="{method}". The limit is {sizes}. {others}Keep fewer levels, or move the coupling '
        "into gates between evolutions of smaller systems, or solve it classically with QuTiP."
    )
