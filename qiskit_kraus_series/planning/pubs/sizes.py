"""Refusing a PUB for its size, precision or shots, before any of it is planned."""

from __future__ import annotations

from typing import Any

from ... import limits
from ...device.target.description import TargetDescription
from ...exceptions import InputError, KrausSeriesError

_COPIES = 4
"""How many numbers a plan and its result hold for each expectation value."""


def check_size(pub: Any) -> None:
    """Refuse a PUB with too many rows of parameter values, or whose result would not fit in RAM."""
    rows = pub.parameter_values.size
    if rows > limits.BINDINGS:
        raise KrausSeriesError(
            f"There are {rows:,} times or rows of parameter values; the limit for one PUB is "
            f"{limits.BINDINGS:,}. Use a coarser grid, or several calls."
        )
    limits.check_table(_COPIES * pub.size, "The result", "Use fewer observables.", times=rows)


def check_precision(precision: float | None, target: TargetDescription) -> None:
    """Refuse a precision that the target cannot reach. 0 means exact, and ``None`` the default."""
    if precision == 0 and target.takes_shots:
        raise InputError(
            "precision=0 asks for exact values, which shots cannot give. Ask for a positive "
            "precision, or use KrausSeriesEstimator() for an exact simulation."
        )
    if not precision:
        return
    digits = limits.PRECISION_DIGITS
    if target.takes_shots and precision < limits.SHOTS**-0.5:
        raise InputError(
            f"precision={precision:g} would take more shots than the limit of {limits.SHOTS:,}. "
            "Ask for less precision, or use KrausSeriesEstimator() for exact values."
        )
    if not 10.0**-digits <= precision <= 10.0**digits:
        raise InputError(
            f"precision={precision:g} is past the limits of 1e-{digits} and 1e+{digits}. It is the "
            "standard error for an observable of norm 1, such as 0.01; 0 asks for exact values."
        )


def check_shots(shots: int, rows: int) -> None:
    """Refuse too many shots, counted over all ``rows`` of parameter values."""
    if shots * max(rows, 1) > limits.SHOTS:
        raise InputError(
            f"shots asks for more than the limit of {limits.SHOTS:,}, counted over all rows of "
            "parameter values. Ask for fewer."
        )
