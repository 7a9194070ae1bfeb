"""The derivatives of a ``ParameterExpression``, by the chain rule on its text.

Qiskit's own ``gradient`` is wrong for ``x**x``, for the size of a complex number and where a
constant is tiny.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from ...exceptions import InputError
from ...model.varying.expressions import evaluate

_ANALYTIC: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "tan": (np.tan, lambda x: np.cos(x) ** -2),
    "exp": (np.exp, np.exp),
    "log": (np.emath.log, lambda x: 1 / x),
    "asin": (np.arcsin, lambda x: (1 - x * x) ** -0.5),
    "acos": (np.arccos, lambda x: -((1 - x * x) ** -0.5)),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sign": (np.sign, lambda x: np.where(x == 0, np.nan, 0.0)),
}
"""By name, a function and its derivative."""


class Dual(NamedTuple):
    """Values by place, and their derivatives in each parameter that they depend on."""

    values: np.ndarray
    slopes: dict[Parameter, np.ndarray]

    def times(self, other: Dual) -> Dual:
        return _chain(self.values * other.values, (other.values, self), (self.values, other))

    def plus(self, other: Dual) -> Dual:
        return _chain(self.values + other.values, (1.0, self), (1.0, other))

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> Dual:
        return Dual(linear(self.values), {p: linear(slope) for p, slope in self.slopes.items()})


def differentiate(expression: Any, columns: Mapping[Parameter, np.ndarray], count: int) -> Dual:
    """A number or an expression at ``count`` places. A slope is not finite where there is none."""
    if isinstance(expression, Parameter):
        return Dual(columns[expression], {expression: np.ones(count)})
    values = evaluate(expression, columns, count)
    if not isinstance(expression, ParameterExpression) or not expression.parameters:
        return Dual(values, {})
    names = {p: Parameter(f"_x{k}") for k, p in enumerate(expression.parameters)}
    given = {name.name: Dual(columns[p], {p: np.ones(count)}) for p, name in names.items()}
    text = str(expression.subs(names)).replace("i)", "j)")
    try:
        with np.errstate(all="ignore"):
            found = _walk(ast.parse(text, mode="eval").body, given, count)
        # The text is not a documented form, so it must give the values that a run would use.
        if not np.allclose(found.values, values, rtol=1e-9, atol=1e-14, equal_nan=True):
            raise SyntaxError
    except (SyntaxError, KeyError) as error:
        raise InputError(
            f"The expression {expression} cannot be differentiated. Put a plain Parameter in its "
            "place, and apply the chain rule to the result."
        ) from error
    return Dual(values, found.slopes)


def _chain(values: np.ndarray, *parts: tuple[Any, Dual]) -> Dual:
    """A function's values, from its partial derivative in each of its arguments."""
    slopes: dict[Parameter, np.ndarray] = {}
    for factor, argument in parts:
        for parameter, slope in argument.slopes.items():
            slopes[parameter] = slopes.get(parameter, 0.0) + factor * slope
    return Dual(values, slopes)


def _walk(node: ast.expr, given: dict[str, Dual], count: int) -> Dual:
    match node:
        case ast.Constant(value=int() | float() | complex() as value):
            return Dual(np.full(count, value * 1.0), {})
        case ast.Name(id=name):
            return given[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _walk(operand, given, count).mapped(np.negative)
        case ast.BinOp(left=left, op=op, right=right):
            return _operate(op, _walk(left, given, count), _walk(right, given, count))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _call(name, _walk(argument, given, count))
    raise SyntaxError


def _operate(op: ast.operator, left: Dual, right: Dual) -> Dual:
    a, b = left.values, right.values
    match op:
        case ast.Add():
            return left.plus(right)
        case ast.Sub():
            return left.plus(right.mapped(np.negative))
        case ast.Mult():
            return left.times(right)
        case ast.Div():
            return _chain(a / b, (1 / b, left), (-a / b / b, right))
        case ast.Pow():
            power = np.emath.power(a, b)
            by_exponent = np.where(power == 0, 0.0, power * np.emath.log(a))
            return _chain(power, (b * np.emath.power(a, b - 1), left), (by_exponent, right))
    raise SyntaxError


def _call(name: str, argument: Dual) -> Dual:
    if name == "conj":
        return argument.mapped(np.conj)
    if name == "abs":
        size = np.abs(argument.values)
        return _chain(size, (argument.values.conj() / size, argument)).mapped(np.real)
    function, derivative = _ANALYTIC[name]
    return _chain(function(argument.values), (derivative(argument.values), argument))
