"""A factor of an operator, or a rate: a number, a parameter expression or a function of time."""

from __future__ import annotations

import cmath
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression
from scipy.interpolate import CubicSpline

from ...exceptions import InputError
from .expressions import evaluate


@dataclass(frozen=True)
class Coefficient:
    """``name`` is what errors call it. ``knots`` are the times at which a function was sampled.

    A tuple as the ``value`` holds samples that still wait for their times.
    """

    value: complex | ParameterExpression | Callable[[float], Any] | tuple[complex, ...]
    name: str = field(default="", compare=False)
    knots: np.ndarray = field(default_factory=lambda: np.zeros(0), compare=False)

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

    def at(self, time: float) -> complex:
        """A function's value."""
        try:
            found = self.value(time)  # type: ignore[operator]
        except InputError:
            raise
        except Exception as error:
            hint = " Give args through qutip.QobjEvo(..., args=...)." * isinstance(error, KeyError)
            raise InputError(f"{self.name} raised {error!r} at t = {time:g}.{hint}") from error
        if type(found) not in (float, complex, np.float64):
            if np.ndim(found) or np.asarray(found).dtype.kind not in "biufc":
                raise InputError(
                    f"{self.name} must give one number, but gave {found!r:.60} at t = {time:g}."
                )
            found = complex(found)
        if not cmath.isfinite(found):
            raise InputError(f"{self.name} is NaN or infinite at t = {time:g}.")
        return found

    def bound(self, values: Mapping[Parameter, Any]) -> Coefficient:
        """With its parameters replaced by these numbers or expressions, all at once."""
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
        """Samples as a cubic spline through these times, as in QuTiP."""
        if not isinstance(self.value, tuple):
            return self
        if len(self.value) != len(times) or len(times) < 2 or not (np.diff(times) > 0).all():
            raise InputError(
                f"{self.name} has {len(self.value)} samples, which need as many rising times, but "
                f"times has {len(times)}. For a grid of its own, use qutip.QobjEvo(..., tlist=...)."
            )
        spline = CubicSpline(times, self.value)
        return Coefficient(
            lambda t: complex(spline(min(max(t, times[0]), times[-1]))), self.name, times
        )


ONE = Coefficient(1.0)


def read_coefficient(value: Any, name: str) -> Coefficient:
    if isinstance(value, str):
        raise InputError(
            f"{name} is the text {value!r}, which is never evaluated here. Give a function of t, "
            "or let QuTiP compile it: pass qutip.QobjEvo([...], args=...) instead of the list."
        )
    if isinstance(value, ParameterExpression):
        return Coefficient(value if value.parameters else complex(value.numeric()), name)
    if callable(value):
        return Coefficient(of_time_alone(value, name), name, _knots(value))
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.ndim > 1:
        raise InputError(
            f"{name} must be a number, a function of t or a parameter, not {value!r:.60}."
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


def _knots(function: Any) -> np.ndarray:
    """The times of any samples behind a SciPy spline or one of QuTiP's coefficients."""
    if isinstance(knots := getattr(function, "x", None), np.ndarray):
        return knots.astype(float)
    if not hasattr(function, "replace_arguments"):
        return np.zeros(0)
    # QuTiP shows its grid only to pickle, as the first of a sampled coefficient's arguments.
    state = [item for part in function.__reduce__()[1:] if isinstance(part, tuple) for item in part]
    grids = [item for item in state[:1] if isinstance(item, np.ndarray) and item.ndim == 1]
    inner = [_knots(item) for item in state if callable(item) and not isinstance(item, type)]
    return np.concatenate([np.zeros(0), *grids, *inner]).real
