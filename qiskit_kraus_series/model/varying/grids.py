"""Functions of time that interpolate samples: ours, SciPy's splines and QuTiP's coefficients.

The times of the samples tell the integrator where a function may not be smooth, and tell whether a
run stays within the data. A function of ours that wraps others lists them as ``inner_functions``.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.interpolate import BPoly, BSpline, CubicSpline, PPoly, UnivariateSpline, interp1d

from ..numbers import EPS


class Grid(NamedTuple):
    """The rising times of some samples, and what their function does outside them.

    ``outside`` is ``"unknown"`` if it only extrapolates or fails, ``"held"`` if QuTiP keeps the end
    values, and ``"defined"`` if the user chose what it does.
    """

    times: np.ndarray
    outside: Literal["unknown", "held", "defined"]

    @property
    def first(self) -> float:
        return float(self.times[0])

    @property
    def last(self) -> float:
        return float(self.times[-1])

    def covers(self, time: float) -> bool:
        """Whether the time lies between the first and the last sample, but for rounding."""
        first, last = self.first, self.last
        rounding = 1e-7 * (last - first) + 8 * EPS * max(abs(first), abs(last))
        return first - rounding <= time <= last + rounding


class SampledSpline:
    """The cubic spline that QuTiP would lay through these values."""

    def __init__(self, times: np.ndarray, values: Any) -> None:
        self.times = times
        self.values = np.asarray(values, dtype=complex)

    @cached_property
    def spline(self) -> CubicSpline:
        return CubicSpline(self.times, self.values)

    def __call__(self, time: Any) -> Any:
        found = self.spline(time)
        return found if found.ndim else complex(found)

    def conj(self) -> SampledSpline:
        return SampledSpline(self.times, self.values.conj())

    def __mul__(self, other: SampledSpline) -> SampledSpline:
        """The spline through the products of the samples, as in QuTiP."""
        return SampledSpline(self.times, self.values * other.values)


def is_qutip_coefficient(function: Any) -> bool:
    return hasattr(function, "replace_arguments") and hasattr(function, "conj")


def is_qobjevo(value: Any) -> bool:
    return callable(value) and hasattr(value, "to_list")


def pieces_of(function: Any) -> PPoly | None:
    """The piecewise polynomial of a ``SampledSpline`` or a QuTiP array, and else ``None``."""
    if isinstance(function, SampledSpline):
        return function.spline
    table = _qutip_table(function)
    if table is None or len(table[0]) < 2:
        return None
    times, polynomials = table
    return PPoly(polynomials[:, : len(times) - 1], times)


def grids_of(function: Any) -> list[Grid]:
    """The grids of all samples that can be seen behind a function."""
    if isinstance(function, SampledSpline):
        return [Grid(function.times, "unknown")]
    if (table := _qutip_table(function)) is not None:
        return [Grid(table[0], "held")]
    if (grid := _scipy_grid(function)) is not None:
        return [grid]
    return [grid for inner in _inner_functions(function) for grid in grids_of(inner)]


def same_function(first: Any, second: Any) -> bool:
    """Whether two functions are exactly equal. QuTiP's own test lets samples differ by 1e-8."""
    if first is second:
        return True
    if not is_qutip_coefficient(first):
        return not is_qobjevo(first) and bool(first == second)
    if type(first) is not type(second):
        return False
    mine, theirs = _qutip_table(first), _qutip_table(second)
    if mine is not None and theirs is not None:
        return all(map(np.array_equal, mine, theirs))
    try:
        equal = bool(first == second)
    except ValueError:  # QuTiP cannot compare arrays among the args.
        return False
    return equal and all(map(same_function, _inner_functions(first), _inner_functions(second)))


def _scipy_grid(function: Any) -> Grid | None:
    """The grid of one of SciPy's interpolators, or ``None`` for any other function."""
    if isinstance(function, (PPoly, BPoly)):
        times, defined = function.x, function.extrapolate == "periodic"
    elif isinstance(function, BSpline):
        times = function.t[function.k : len(function.t) - function.k]
        defined = function.extrapolate == "periodic"
    elif isinstance(function, UnivariateSpline):
        # 1 and 3 stand for zeros and for the end values.
        times, defined = function.get_knots(), function.ext in (1, 3)
    elif isinstance(function, interp1d):
        times, defined = function.x, not function.bounds_error
    elif isinstance(getattr(function, "x", None), np.ndarray):
        times, defined = function.x, True
    else:
        return None
    return Grid(np.unique(times).astype(float), "defined" if defined else "unknown")


def _inner_functions(function: Any) -> list[Any]:
    """The functions that this one is made of, as far as they can be seen."""
    if is_qobjevo(function):
        parts = [part for item in function.to_list() if isinstance(item, list) for part in item]
    elif is_qutip_coefficient(function):
        parts = _qutip_state(function)
    else:
        parts = getattr(function, "inner_functions", [])
    return [part for part in parts if callable(part) and not isinstance(part, type)]


def _qutip_state(coefficient: Any) -> list[Any]:
    """The parts of a QuTiP coefficient, which it shows only in order to be pickled."""
    parts = coefficient.__reduce__()[1:]
    return [item for part in parts if isinstance(part, tuple) for item in part]


def _qutip_table(function: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The times and polynomials of a sampled QuTiP coefficient, or ``None`` for any other."""
    state = _qutip_state(function)[:2] if is_qutip_coefficient(function) else []
    if [item.ndim for item in state if isinstance(item, np.ndarray)] != [1, 2]:
        return None
    return state[0], state[1]
