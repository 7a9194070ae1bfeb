"""The part of a result's metadata that planning knows: the routes taken, and their errors."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..exceptions import warn_caller
from ..methods.choice import describe
from ..results.reconstruction import COARSE_STEPS
from .magnification import magnification_in
from .slots import Cone, Slots

MAGNIFICATION = "error_magnification"
"""The metadata's name for the most that signed channels magnify the errors of another channel."""


def describe_stage(
    slots: Slots, precision: float, skipped: np.ndarray | float, cones: Sequence[Cone]
) -> dict[str, Any]:
    """Return the metadata of one stage, and warn if its Trotter error passes the precision.

    Args:
        slots: The slots of the stage.
        precision: The standard error asked for, or 0 in an exact run.
        skipped: By binding, the weight of the terms that are too light to run.
        cones: The light cones of the observables.
    """
    magnification, error = magnification_in(slots, cones), np.zeros(len(slots.values))
    estimates: dict[str, float] = defaultdict(float)
    for place, expansion in slots.expansions.items():
        error += expansion.error[slots.point_of[place.position]]
        for name, estimate in expansion.estimates.items():
            estimates[name] += magnification.of(place) * estimate
    found: dict[str, Any] = dict(estimates)
    found |= {"truncation_error": float(np.max(error * magnification.by_binding + skipped))}
    if (largest := max(magnification.by_place.values(), default=1.0)) > 1:
        found[MAGNIFICATION] = largest
    if "bath_error" in found:
        found["bath_error"] = max((_bath_error(slots, cone) for cone in set(cones)), default=0.0)
    if counts := [expansion.steps for expansion in slots.expansions.values() if expansion.steps]:
        found["steps"] = list(max(counts, key=max))
        is_traded = all(own.is_traded for own in slots.expansions.values() if own.steps)
        # More steps would not bring back the weak couplings that were left out.
        trotter_error = estimates["step_error"] - estimates["tail_error"]
        if trotter_error > (precision or COARSE_STEPS) and not is_traded:
            cause = f" Signed weights magnify it up to {largest:.3g}-fold." if largest > 2 else ""
            allowed = f"the precision {precision:.2g}" if precision else "an exact run should"
            warn_caller(
                f"Steps leave an error of about {trotter_error:.2g}, more than "
                f"{allowed}.{cause} Give more steps, or leave steps out."
            )
    if any(slots.program.statements[position].is_evolution for position in slots.point_of):
        routes = [route for expansion in slots.expansions.values() for route in expansion.routes]
        found["method"], found["route"] = describe(routes)
    return found


def _bath_error(slots: Slots, cone: Cone) -> float:
    """Return the error from the baths in one light cone; no others can change the observable."""
    places = {slots.slots[index].place for index in cone}
    magnification = magnification_in(slots, [cone])
    return math.fsum(
        magnification.of(place) * slots.expansions[place].estimates.get("bath_error", 0.0)
        for place in places
    )


def merge_metadata(total: dict[str, Any], stage: dict[str, Any]) -> None:
    """Add a stage's metadata to the ``total``, in which each error is the largest of any stage."""
    for name, value in stage.items():
        is_error = name.endswith("_error") or name == MAGNIFICATION
        total[name] = max(value, total.get(name, 0.0)) if is_error else value
