"""What every route offers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.blocks import Block
from ..factors import Expansion
from ..noise_estimate import Exposure, dense_exposure
from ..request import Request


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What a route expects of its terms, from the block's structure alone.

    Attributes:
        gates: The two-qubit gates of a term, before routing.
        numbers: The size of its tables for each point, which sets the size of a stage.
        exposure: What a device's noise can reach an observable through.
        weight: The sum of the terms' absolute weights.
        bias: The error that the route leaves on purpose; 0 if it is exact.
    """

    gates: float
    numbers: float
    exposure: Exposure
    weight: float = 1.0
    bias: float = 0.0


@dataclass(frozen=True)
class Route:
    """A way from a block to its terms.

    Attributes:
        method: The name that asks for it.
        reason: What it relies on, as results report it.
        fits: Whether it is right for the block, and within its limits.
        estimate: Its cost, for a block that fits.
        expand: The terms. It may raise ``SeriesTooLong`` to let the next route try.
        reusable_qubits: The largest block whose templates are worth making to fit any time.
        runs_backward: True if it takes a negative time.
        knows_memory: True if it is for blocks with baths or given maps, which no other sees.
    """

    method: str
    reason: str
    fits: Callable[[Block, Request], bool]
    estimate: Callable[[Block, Request], Estimate]
    expand: Callable[[Block, Request], Expansion]
    reusable_qubits: int = 0
    runs_backward: bool = False
    knows_memory: bool = False


def filtered_estimate(block: Block, request: Request, gates: float, numbers: float) -> Estimate:
    """For Kraus operators that take so many gates each, with a filter.

    Their weights add up to about 1 more than the jumps that are expected, and level off.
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
