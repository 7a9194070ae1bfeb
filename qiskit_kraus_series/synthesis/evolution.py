"""The settings that turn an evolution into a series of circuits."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .. import limits
from ..circuit.evolution import LindbladEvolution, check_direction
from ..exceptions import InputError, KrausSeriesError
from ..series.operators import SeriesTooLong
from ..systems.analysis import DEFAULT_TOLERANCE
from ..systems.blocks import Block
from ..systems.numbers import read_choice, read_count, read_real
from ..systems.system import LindbladSystem, blocks_of
from ..systems.varying.points import Points
from ..systems.varying.sampled_jumps import warn_of_dips
from .factors import Expansion
from .request import Goal
from .routes import has_route, routes
from .series import KrausSeries


@dataclass(frozen=True, kw_only=True)
class KrausSeriesEvolution:
    """How a :class:`.LindbladEvolution` becomes circuits.

    Args:
        method: ``"series"``, ``"fused"``, ``"pauli"``, ``"numeric"``, ``"steps"``, or
            ``"auto"`` for the cheapest that is exact, block by block, and steps only where none is.
        steps: The number of steps, or several to extrapolate over, wherever steps are taken. By
            default they are chosen for the precision asked.
        order: Cut the series after this many jumps in the whole system, which is then not split
            into blocks. The result has a trace below 1.
        tolerance: Without ``order``, the bound on the dropped probability.
        dilation: ``"sz-nagy"`` for a filtered circuit per Kraus operator, ``"stinespring"``
            for one deeper circuit of weight 1, or ``"auto"`` for the first except where the terms
            or weights of several blocks or evolutions would multiply in a run.
        max_ancillas: The most ancillas that a term may use for one block.
        construction: ``"default"``, or ``"paper"`` for the paper's binary-coded diagonals and
            chains of decrements in Sz.-Nagy terms.
    """

    method: str = "auto"
    order: int | None = None
    tolerance: float = DEFAULT_TOLERANCE
    dilation: str = "auto"
    max_ancillas: int | None = None
    construction: str = "default"
    steps: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        read_choice(self.method, "method", ("auto", "series", "fused", "pauli", "numeric", "steps"))
        read_choice(self.dilation, "dilation", ("auto", "sz-nagy", "stinespring"))
        read_choice(self.construction, "construction", ("default", "paper"))
        for name in ("order", "max_ancillas"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_count(getattr(self, name), name))
        object.__setattr__(self, "tolerance", read_real(self.tolerance, "tolerance"))
        if self.steps is not None:
            counts = sorted(
                read_count(count, "steps", 1) for count in np.ravel(self.steps).tolist()
            )
            if not counts or len(set(counts)) < len(counts) or counts[-1] > limits.STEPS:
                raise InputError(
                    f"steps must be distinct counts up to the limit of {limits.STEPS}, not "
                    f"{self.steps!r}."
                )
            if self.method not in ("auto", "steps"):
                raise InputError(f'method="{self.method}" takes no steps. Use method="steps".')
            if len(counts) > 1 and self.dilation == "stinespring":
                raise InputError(
                    'Several steps need signed weights, which dilation="stinespring" has not.'
                )
            object.__setattr__(self, "steps", tuple(counts) if np.ndim(self.steps) else counts[0])
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")
        if self.dilation == "stinespring" and (
            self.order is not None or self.construction == "paper"
        ):
            raise InputError(
                'dilation="stinespring" keeps the trace and has no circuit in the paper, so it '
                'takes neither order nor construction="paper". Use dilation="sz-nagy" for those.'
            )

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this object."""
        return asdict(self)

    def synthesize(self, evolution: LindbladEvolution) -> KrausSeries:
        """The series of an evolution with a numeric time, by this object's settings."""
        if not isinstance(evolution, LindbladEvolution):
            raise InputError(
                f"evolution must be a LindbladEvolution, not {type(evolution).__name__}."
            )
        if evolution.is_parameterized():
            raise InputError(
                f"The evolution has unbound parameters, in {evolution.params}. Give numbers, "
                "or sweep them with KrausSeriesEstimator."
            )
        check_direction(evolution.system, evolution.time)
        wanted = Goal(
            points=Points(np.array([[evolution.start, evolution.time]], dtype=float)), resets=False
        )
        blocks, goal = share_out(self, evolution.system, wanted)
        return KrausSeries([expand(block, goal) for block in blocks], evolution.num_qubits)


def share_out(
    synthesis: KrausSeriesEvolution, system: LindbladSystem, goal: Goal
) -> tuple[list[Block], Goal]:
    """The system's blocks, and the goal with these settings and one block's share of the error."""
    blocks = blocks_of(system, split=synthesis.order is None)
    goal = replace(
        goal,
        method=synthesis.method,
        order=synthesis.order,
        steps=(synthesis.steps,) if isinstance(synthesis.steps, int) else synthesis.steps,
        tolerance=synthesis.tolerance / max(len(blocks), 1),
        stinespring=synthesis.dilation == "stinespring",
        signed=goal.signed and synthesis.dilation != "stinespring",
        max_ancillas=goal.max_ancillas
        if synthesis.max_ancillas is None
        else synthesis.max_ancillas,
        paper=synthesis.construction == "paper",
    )
    return [_with_a_route(block, goal) for block in blocks], goal


def _with_a_route(block: Block, goal: Goal) -> Block:
    """The block, without the dips of its interpolated rates if they keep it from every route."""
    if block.may_dip and not has_route(block, goal) and has_route(block.without_dips, goal):
        warn_of_dips("steps" if goal.method == "steps" else "a coupled system of this size")
        return block.without_dips
    return block


def expand(block: Block, goal: Goal) -> Expansion:
    """Templates, angles and weights for all the points together, by the first route that works."""
    if goal.signed or not block.may_dip:
        return _by_first_route(block, goal)
    # A dip in a rate needs signed weights only if the channel as a whole is not positive.
    with suppress(KrausSeriesError):
        expansion = _by_first_route(block, goal)
        if not expansion.is_signed:
            return expansion
    expansion = _by_first_route(block.without_dips, goal)
    warn_of_dips('a Sampler or dilation="stinespring"')
    return expansion


def _by_first_route(block: Block, goal: Goal) -> Expansion:
    fitting = routes(block, goal)
    route = next(fitting)
    if goal.times.min() < 0 and route.method != "pauli":
        raise KrausSeriesError('A negative time needs method="pauli" or "auto".')
    while True:
        try:
            return replace(
                route.expand(block, replace(goal, last=False)),
                routes=[(route.method, route.reason)],
            )
        except SeriesTooLong:
            # A long exact series still comes before steps.
            if (following := next(fitting, None)) is None or following.method == "steps":
                return replace(route.expand(block, goal), routes=[(route.method, route.reason)])
            route = following
