"""Evaluating a user's function of time at many times, and finding the precision of its values."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...model.numbers import EPS, SINGLE
from ...model.varying.coefficients import Coefficient

_MANY = 256
"""The number of times from which a spline is called on all of them at once. That call is checked
against five single calls, so it saves nothing for a few times."""
_PROBES = 8
"""The number of places at which a function is examined for single precision. A majority decides, so
that one true jump does not pass for rounding."""


def values_of(coefficient: Coefficient, times: np.ndarray) -> np.ndarray:
    """A coefficient's complex values at these times, whether it is a number or a function."""
    if not coefficient.is_function:
        return np.full(len(times), coefficient.value, dtype=complex)
    if len(coefficient.knots) and len(times) >= _MANY:
        values = all_at_once(coefficient, times)
        if values is not None:
            return values.astype(complex)
    return np.array([*map(coefficient.at, times.tolist())], dtype=complex)


def all_at_once(function: Coefficient, times: np.ndarray) -> np.ndarray | None:
    """A function's values from one call on the array of times.

    It is ``None`` if the function takes no array, or disagrees with its own single calls.
    """
    call: Any = function.value
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = np.asarray(call(times.copy()))
    except Exception:  # A function owes us no more than a value for one time.
        return None
    if values.shape != times.shape or values.dtype.kind not in "biufc":
        return None
    values = values.astype(np.result_type(values, float), copy=False)
    sizes = np.abs(values)
    if not np.isfinite(sizes.max()):
        return None
    checked = [0, len(times) // 3, len(times) - 1, sizes.argmin(), sizes.argmax()]
    singles = np.array([*map(function.at, times[checked].tolist())])
    if np.abs(singles - values[checked]).max() > 1e-12 * sizes.max():
        return None
    return values


def one_by_one(function: Coefficient, times: np.ndarray) -> np.ndarray:
    """A function's values from one call for each time, unchecked unless one is invalid."""
    call: Any = getattr(function.value, "unchecked", function.value)
    try:
        values = np.fromiter(map(call, times.tolist()), complex, len(times))
    except Exception:  # The checked calls name the cause.
        return values_of(function, times)
    return values if np.isfinite(values).all() else values_of(function, times)


class FunctionRounding(NamedTuple):
    """How coarsely a function rounds.

    ``value`` is the rounding of its result, relative to its largest value. ``time`` is the absolute
    rounding of its argument.
    """

    value: float = EPS
    time: float = 0.0


def rounding_of(function: Coefficient, times: np.ndarray, values: np.ndarray) -> FunctionRounding:
    """A function's rounding, from its ``values`` at the ``times``: single or double precision.

    Rounding turns a smooth slope into a staircase, which is looked for where the function moves.
    """
    scale, changes = np.abs(values).max(), np.abs(np.diff(values))
    moving = np.flatnonzero(changes > SINGLE * scale)
    if len(moving) > _PROBES:
        moving = moving[np.linspace(0, len(moving) - 1, _PROBES).astype(int)]
    stairs, delay = 0, 0.0
    for index in moving:
        low, high = times[index : index + 2]
        slope = changes[index] / (high - low)
        height = _stair_height(function, low + 0.382 * (high - low), times[-1], slope, scale)
        if height:
            stairs += 1
        if height > 2 * SINGLE * scale:
            delay = max(delay, 2 * height / slope)
    if stairs > len(moving) / 2:
        return FunctionRounding(SINGLE, min(delay, SINGLE * np.abs(times).max()))
    given = values[np.isin(times, function.knots)] if len(function.knots) else values
    return FunctionRounding(SINGLE) if _are_single(given) else FunctionRounding()


def _stair_height(
    function: Coefficient, time: float, last: float, slope: float, scale: float
) -> float:
    """The height of the next stair after ``time``, or 0 if single precision explains none.

    The function has this ``slope`` there and the largest value ``scale``. It is not called past
    ``last``.
    """
    width = SINGLE * scale / slope
    widest = 8 * (width + SINGLE * abs(time))
    offset = max(width / 1024, 4 * EPS * abs(time))
    value = function.at(float(time))
    if time + offset > last:
        return 0.0
    if function.at(float(time + offset)) != value:
        # Stairs are tilted where a factor in double precision multiplies them.
        times = np.minimum(time + 37.3 * width * np.arange(8), last)
        height = np.abs(np.diff(values_of(function, times), 4)).max() / 3
        least = max(SINGLE * scale / 1024, 64 * EPS * abs(time) * slope)
        return height if times[-1] < last and least < height < slope * widest else 0.0
    while offset < widest and time + 2 * offset <= last:
        offset *= 2
        height = abs(function.at(float(time + offset)) - value)
        if height:
            return height if 1e-5 * SINGLE * scale < height < 4 * slope * widest else 0.0
    return 0.0


def _are_single(values: np.ndarray) -> bool:
    """Whether many distinct values use all the digits of single precision, and no more."""
    if len(values) <= 16:
        return False
    mantissas = np.frexp(np.unique(np.concatenate([values.real, values.imag])))[0]
    fitting = mantissas * 2**24 % 1 == 0
    short = mantissas * 2**18 % 1 == 0
    return bool(fitting.mean() > 0.9 and (fitting & ~short).sum() > 16)
