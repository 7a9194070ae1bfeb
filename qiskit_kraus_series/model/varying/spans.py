"""Checks that an evolution stays on the grids of its samples."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable

import numpy as np

from ...exceptions import InputError
from .coefficients import Coefficient


def check_covered(functions: Iterable[Coefficient], first: float, last: float) -> None:
    """Refuse a run from ``first`` to ``last`` that lacks data, and warn if QuTiP fills it in."""
    held = None
    for function in functions:
        for grid in function.grids:
            if grid.outside == "defined" or (grid.covers(first) and grid.covers(last)):
                continue
            if grid.outside == "unknown":
                raise function.off_grid(grid, last if grid.covers(first) else first)
            held = held or (
                f"{function.name} is sampled from t = {grid.first:g} to {grid.last:g}, and the "
                "evolution reaches outside. Its end values are held there, as in QuTiP. If that "
                "is not meant, check start and the times, or extend the samples."
            )
    if held:
        warn_caller(held)


def check_start_is_not_missing(functions: Iterable[Coefficient], times: np.ndarray) -> None:
    """Refuse to begin at 0 by default where QuTiP would begin at the first time, on the grid."""
    for function in functions:
        for grid in function.grids:
            is_late = grid.first > 0 and not grid.covers(0.0)
            if grid.outside == "held" and is_late and grid.covers(times.min()):
                raise InputError(
                    f"{function.name} is sampled from t = {grid.first:g}, but start is 0 by "
                    f"default. Pass start={times.min():g} to begin at the first time, as QuTiP "
                    "does, or start=0 to hold the first sample until its time."
                )


def warn_caller(message: str) -> None:
    """Warn at the user's line, at which Python shows a repeated warning once."""
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    depth = level = 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            level = depth + 1
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=level)
