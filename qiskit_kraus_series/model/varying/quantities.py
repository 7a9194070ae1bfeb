"""Quantities: the arguments of ``models``, each a number, a parameter or a function of time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import ParameterExpression

from ...exceptions import InputError
from ..numbers import read_real, without_operators
from .coefficients import Coefficient, read_coefficient

Quantity: TypeAlias = float | ParameterExpression | Callable[[float], float]


def varies(value: Any) -> bool:
    """Whether a quantity is a function of time or a parameter expression, and not a number."""
    return callable(value) or isinstance(value, ParameterExpression)


def read_quantity(value: Any, name: str, *, signed: bool = False) -> Any:
    """Read one quantity. A number is checked here, and anything else by the system later."""
    if varies(value):
        value = read_coefficient(value, name).value
    return value if varies(value) else read_real(value, name, signed=signed)


def read_quantities(value: Any, name: str, *, signed: bool = False) -> np.ndarray:
    """Read quantities of any shape into an array of objects."""
    given = as_objects(value, name)
    found = np.empty(given.shape, dtype=object)
    for index in np.ndindex(given.shape):
        found[index] = read_quantity(given[index], name, signed=signed)
    return found


def as_objects(value: Any, name: str) -> np.ndarray:
    """Make an array of objects, in which a function or an expression is one element."""
    if not varies(without_operators(value, name)):
        return np.asarray(value, dtype=object)
    single = np.empty((), dtype=object)
    single[()] = value
    return single


def derived(formula: Callable[..., Any], **arguments: Any) -> Any:
    """Combine quantities into a new one by a formula, which takes them by keyword.

    The result is a function of time if any argument is.
    """
    values = arguments.values()
    if not any(map(callable, values)):
        return formula(**arguments)
    if any(isinstance(value, ParameterExpression) for value in values):
        raise InputError(
            f"{' and '.join(arguments)} make one coefficient, which cannot hold both a parameter "
            "and a function of t. Give a number for one of them."
        )
    return _Derived(formula, tuple(read_coefficient(v, name) for name, v in arguments.items()))


@dataclass(frozen=True, eq=False)
class _Derived:
    """A formula of several coefficients as a function of time. Unlike a closure, it pickles."""

    formula: Callable[..., Any]
    arguments: tuple[Coefficient, ...]

    @property
    def inner_functions(self) -> list[Any]:
        """The functions behind this one, in which ``grids_of`` looks for samples."""
        return [f.value for f in self.arguments if f.is_function]

    def __call__(self, time: float) -> Any:
        values = {f.name: f.at(time) if f.is_function else f.value for f in self.arguments}
        return self.formula(**values)


def _product(**factors: Any) -> Any:
    return math.prod(factors.values())


def list_form(terms: Iterable[tuple[Any, dict[str, Any]]], add: Callable[[list], Any]) -> list[Any]:
    """Build the list ``[H0, [H1, f], ...]``, with one term for each distinct coefficient.

    Each of ``terms`` is an operator and the named quantities that multiply it. ``add`` sums pairs
    of an operator and a number. Numbers go into the operators, since Qiskit drops small constants
    from an expression.
    """
    constant: list[tuple[Any, float]] = []
    groups: dict[tuple[int, ...], tuple[dict[str, Any], list[tuple[Any, float]]]] = {}
    for operator, factors in terms:
        varying = {name: factor for name, factor in factors.items() if varies(factor)}
        number = math.prod(factor for factor in factors.values() if not varies(factor))
        if varying:
            _, members = groups.setdefault(tuple(map(id, varying.values())), (varying, []))
            members.append((operator, number))
        else:
            constant.append((operator, number))
    found = [add(constant)]
    for varying, members in groups.values():
        first, *others = varying.values()
        found.append([add(members), derived(_product, **varying) if others else first])
    return found
