"""Coefficients: the factor of an operator, or a rate, which may depend on time or on parameters."""

from __future__ import annotations

import cmath
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from ...exceptions import InputError, warn_caller
from ...labels import shortened
from ..numbers import without_operators
from .expressions import evaluate
from .functions import Entry
from .grids import Grid, SampledSpline, grids_of, same_function


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A scalar factor in a Lindblad equation.

    Attributes:
        value: A number, a parameter expression or a function of time. A tuple holds samples whose
            times are not known yet; ``on_grid`` turns those into a function.
        name: What errors call it.
        knots: The times of any samples behind a function, at which it may not be smooth.
    """

    value: complex | ParameterExpression | Callable[[float], Any] | tuple[complex, ...]
    name: str = ""
    knots: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Coefficient) or self.is_function != other.is_function:
            return False
        if self.is_function:
            return same_function(self.value, other.value)
        return bool(self.value == other.value)

    def __hash__(self) -> int:
        return id(self.value) if self.is_function else hash(self.value)

    @property
    def is_function(self) -> bool:
        return callable(self.value)

    @property
    def is_number(self) -> bool:
        return isinstance(self.value, Number)

    @property
    def parameters(self) -> set[Parameter]:
        return set(getattr(self.value, "parameters", ())) if not self.is_function else set()

    @property
    def may_dip(self) -> bool:
        """Whether it is a rate that a spline can make negative between its samples."""
        return isinstance(self.value, WeightedRate) and self.value.is_signed

    @cached_property
    def grids(self) -> list[Grid]:
        """The grids of all the samples behind a function."""
        return grids_of(self.value) if self.is_function else []

    def off_grid(self, grid: Grid, time: float) -> InputError:
        """The error for an evolution that reaches a time for which there are no samples."""
        if time < grid.first:
            way_out = f"Begin at start={grid.first:g} or later, or give earlier samples."
        else:
            way_out = "Check start and the times, or give later samples."
        return InputError(
            f"{self.name} is sampled from t = {grid.first:g} to {grid.last:g}, but the evolution "
            f"reaches t = {time:.9g}. {way_out}"
        )

    def at(self, time: float) -> complex:
        """Evaluate a function of time, and check that it gives one finite number."""
        for grid in self.grids:
            if grid.outside == "unknown" and not grid.first <= time <= grid.last:
                if not grid.covers(time):
                    raise self.off_grid(grid, time)
                time = min(max(time, grid.first), grid.last)
        try:
            found = self.value(time)  # type: ignore[operator]
        except InputError:
            raise
        except Exception as error:
            hint = " Give args through qutip.QobjEvo(..., args=...)." * isinstance(error, KeyError)
            raise InputError(f"{self.name} raised {error!r} at t = {time:g}.{hint}") from error
        if type(found) not in (float, complex, np.float64, np.complex128):
            without_operators(found, f"{self.name} at t = {time:g}")
            if np.ndim(found) or np.asarray(found).dtype.kind not in "biufc":
                raise InputError(
                    f"{self.name} must give one number, but gave {shortened(repr(found))} "
                    f"at t = {time:g}."
                )
            found = complex(found)
        if not cmath.isfinite(found):
            raise InputError(f"{self.name} is NaN or infinite at t = {time:g}.")
        return found

    def bound(self, values: Mapping[Parameter, Any]) -> Coefficient:
        """Replace the parameters by these numbers or expressions, all at once."""
        if isinstance(self.value, WeightedRate):
            return replace(self, value=replace(self.value, rate=self.value.rate.bound(values)))
        own = {p: values.get(p, p) for p in self.parameters}
        value: Any = self.value
        if not own:
            return self
        if all(isinstance(v, Number) for v in own.values()):
            value = complex(evaluate(value, {p: np.array([v]) for p, v in own.items()}, 1)[0])
            if not cmath.isfinite(value):
                raise InputError(f"{self.name} is {self.value}, which is not finite at {own}.")
            return replace(self, value=value)
        spare = {parameter: Parameter(f"_{parameter.uuid}") for parameter in own}
        value = value.subs(spare)
        for parameter, new in own.items():
            value = value.assign(spare[parameter], new)
        return replace(self, value=value)

    def on_grid(self, times: np.ndarray) -> Coefficient:
        """Turn samples into a cubic spline through these times, as QuTiP does."""
        if not isinstance(self.value, tuple):
            return self
        if len(self.value) != len(times) or len(times) < 2 or not (np.diff(times) > 0).all():
            raise InputError(
                f"{self.name} has {len(self.value)} samples, which need as many rising times, but "
                f"times has {len(times)}. For a grid of its own, use qutip.QobjEvo(..., tlist=...)."
            )
        if not np.isfinite(times).all():
            raise InputError(f"{self.name} is an array of samples, whose times must be finite.")
        return Coefficient(SampledSpline(times, self.value), self.name, times)


ONE = Coefficient(1.0)


@dataclass(frozen=True, eq=False)
class WeightedRate:
    """A user's rate times the real part of a ``weight``, which is a spline through samples.

    Unless it ``is_signed``, the weight is cut off at 0. See ``sampled_jumps`` for its use.
    """

    rate: Coefficient
    weight: Callable[[float], complex]
    is_signed: bool

    def rate_at(self, time: float) -> Any:
        """The user's own rate, without the weight."""
        return self.rate.at(time) if self.rate.is_function else self.rate.value

    def __call__(self, time: float) -> complex:
        weight = self.weight(time).real
        return self.rate_at(time) * (weight if self.is_signed else max(weight, 0.0))


def is_number(value: Any) -> bool:
    return isinstance(value, (Number, np.bool_))


def read_coefficient(value: Any, name: str) -> Coefficient:
    """Read a number, a parameter expression, a function of time or an array of samples."""
    # Qiskit's operators are callable, and would pass for functions of time.
    without_operators(value, name)
    if isinstance(value, str):
        raise InputError(
            f"{name} is the text {value!r}, which is never evaluated here. Give a function of t, "
            "or let QuTiP compile it: pass qutip.QobjEvo([...], args=...) instead of the list."
        )
    if isinstance(value, ParameterExpression):
        return Coefficient(value if value.parameters else complex(value.numeric()), name)
    if isinstance(value, Entry):
        # The entries of one operator are sampled together if they have one name.
        return Coefficient(value, value.operator.name, knots_of(value))
    if callable(value):
        return Coefficient(of_time_alone(value, name), name, knots_of(value))
    array = np.asarray(value)
    if array.dtype.kind == "O" and all(map(is_number, array.flat)):
        array = array.astype(complex)
    if array.dtype.kind not in "biufc" or array.ndim > 1:
        raise InputError(
            f"{name} must be a number, a function of t or a parameter, not "
            f"{shortened(repr(value))}."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; it must be finite.")
    return Coefficient(tuple(array.tolist()) if array.ndim else complex(array), name)


@dataclass(frozen=True)
class _WithoutArgs:
    """A function in QuTiP's older form f(t, args)."""

    function: Any

    def __call__(self, time: float) -> Any:
        return self.function(time, {})


def of_time_alone(function: Any, name: str) -> Any:
    """Check that a function can be called as f(t), and wrap it if it has the form f(t, args)."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return function
    with suppress(TypeError):
        signature.bind(0.0)
        return function
    if [*signature.parameters][1:] in (["args"], ["_"], ["_args"]):
        return _WithoutArgs(function)
    raise InputError(
        f"{name} has the signature {signature}, but must be a function of t alone. Fix its other "
        "arguments by functools.partial, or by qutip.QobjEvo(..., args=...)."
    )


def knots_of(function: Any) -> np.ndarray:
    """The times of any samples behind a function."""
    return np.concatenate([np.zeros(0), *(grid.times for grid in grids_of(function))])


def check_covered(functions: Iterable[Coefficient], first: float, last: float) -> None:
    """Refuse a run from ``first`` to ``last`` that lacks samples; warn if QuTiP fills them in."""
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
