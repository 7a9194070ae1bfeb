"""What a result says of its terms: their route and their errors."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..results.reconstruction import COARSE_STEPS
from ..synthesis.factors import Terms
from ..synthesis.routes import describe
from .slots import Cone, Slots


def describe_stage(
    slots: Slots, precision: float, skipped: np.ndarray | float, cones: Iterable[Cone]
) -> dict[str, Any]:
    """By binding, a weight of ``skipped`` is not run. ``cones`` are those that are measured."""
    error, magnification = np.zeros(len(slots.values)), 1.0
    estimates: dict[str, float] = defaultdict(float)
    for place, expansion in slots.expansions.items():
        error += expansion.error[slots.point_of[place.position]]
        for name, estimate in expansion.estimates.items():
            estimates[name] += estimate
        if not expansion.steps:
            # Signed weights magnify every other error. Steps have counted theirs.
            listed = (factor for factor in expansion.factors if isinstance(factor, Terms))
            magnification *= math.prod(float(factor.totals(())[1].max()) for factor in listed)
    found: dict[str, Any] = dict(estimates)
    found |= {"truncation_error": float(np.max(error * magnification + skipped))}
    if "bath_error" in found:
        found["bath_error"] = max((_bath_error(slots, cone) for cone in cones), default=0.0)
    if counts := [expansion.steps for expansion in slots.expansions.values() if expansion.steps]:
        found["steps"] = list(max(counts, key=max))
        is_traded = all(own.is_traded for own in slots.expansions.values() if own.steps)
        if estimates["step_error"] > (precision or COARSE_STEPS) and not is_traded:
            warnings.warn(
                f"Steps leave an error of about {estimates['step_error']:.2g}, more than the "
                f"precision {precision:.2g}. Give more steps, or leave steps out.",
                stacklevel=2,
            )
    if any(slots.program.statements[position].is_evolution for position in slots.point_of):
        routes = [route for expansion in slots.expansions.values() for route in expansion.routes]
        found["method"], found["route"] = describe(routes)
    return found


def _bath_error(slots: Slots, cone: Cone) -> float:
    """Only the baths in an observable's light cone can make it wrong."""
    places = {slots.slots[index].place for index in cone}
    return math.fsum(slots.expansions[place].estimates.get("bath_error", 0.0) for place in places)


def merge_metadata(total: dict[str, Any], stage: dict[str, Any]) -> None:
    """Errors are the largest of any stage."""
    for name, value in stage.items():
        total[name] = max(value, total.get(name, 0.0)) if name.endswith("_error") else value
