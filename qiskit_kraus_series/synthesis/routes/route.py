"""The interface of a route: whether it fits a block, what it would cost, and its expansion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...model.blocks import Block
from ..factors import Expansion
from ..fitting.dense_terms import line_of_terms
from ..lowering.sz_nagy import dense_gates
from ..noise_estimate import Exposure, dense_exposure
from ..request import Request


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The expected cost of a route, found without computing its Kraus operators.

    Attributes:
        gates: The number of two-qubit gates in a term, before routing.
        numbers: The floating-point numbers that it holds for each point. They set how many points
            are planned at once.
        exposure: The sources of device noise that reach an observable.
        weight: The sum of the terms' absolute weights.
        bias: The error that the route leaves on purpose, which is 0 if it is exact.
    """

    gates: float
    numbers: float
    exposure: Exposure
    weight: float = 1.0
    bias: float = 0.0


@dataclass(frozen=True)
class Route:
    """A way from a block to its expansion.

    Attributes:
        method: The value of the option ``method`` that asks for it.
        reason: The structure that it relies on, as results report it.
        fits: Tells whether it is right for a block, and within its limits.
        estimate: Gives its expected cost, for a block that fits.
        expand: Gives the expansion. It may raise ``SeriesTooLong`` to let the next route try.
        reusable_qubits: The largest block whose templates are worth making to fit any time.
        runs_backward: Whether it takes a negative time.
        knows_memory: Whether it is for non-Markovian blocks, which no other route is offered.
    """

    method: str
    reason: str
    fits: Callable[[Block, Request], bool]
    estimate: Callable[[Block, Request], Estimate]
    expand: Callable[[Block, Request], Expansion]
    reusable_qubits: int = 0
    runs_backward: bool = False
    knows_memory: bool = False


def dense_estimate(block: Block, request: Request, numbers: float) -> Estimate:
    """Return the estimate for dense Kraus operators. Those that are fitted need no routing."""
    estimate = filtered_estimate(block, request, dense_gates(block.num_qubits), numbers)
    line = line_of_terms(block.num_qubits, bool(block.jumps), request)
    if line is None or request.options.weight_one:
        return estimate
    gates = line.enough_gates
    exposure = estimate.exposure._replace(gates=gates, layers=gates)
    return replace(estimate, gates=gates, exposure=exposure)


def filtered_estimate(block: Block, request: Request, gates: float, numbers: float) -> Estimate:
    """Return the estimate for Kraus operators of so many gates, each with one filter.

    Their weights add up to about 1 plus the expected number of jumps, and level off at long times.
    """
    size = block.num_qubits
    if not block.jumps:
        # A unitary needs neither the filter nor a second basis.
        exposure = dense_exposure(gates / 2, size, 0, request)
        return Estimate(gates=gates / 2, numbers=numbers, exposure=exposure)
    rate = sum(abs(rate) * jump.size**2 for jump, rate in zip(block.jumps, block.rates))
    time = np.inf if request.longest is None else request.longest
    weight = float(1 + min(rate * time, size)) if rate else 1.0
    exposure = dense_exposure(gates, size + 1, 1, request)
    return Estimate(gates=gates, numbers=numbers, exposure=exposure, weight=weight)
