"""The derivatives of a ``ParameterExpression``, by forward differentiation of its printed form.

Qiskit's own ``gradient`` is wrong for ``x**x``, for the absolute value of a complex number, and
where a constant is tiny.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from ..exceptions import InputError
from ..model.varying.expressions import evaluate

_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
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
"""The functions that Qiskit's expressions can hold, by name, each with its derivative."""


class Dual(NamedTuple):
    """A dual number: ``values`` by binding, and their ``derivatives`` in each of the parameters."""

    values: np.ndarray
    derivatives: dict[Parameter, np.ndarray]

    def times(self, other: Dual) -> Dual:
        """The product, differentiated by the product rule."""
        return _chain_rule(self.values * other.values, (other.values, self), (self.values, other))

    def plus(self, other: Dual) -> Dual:
        """The sum, with the sum of the derivatives."""
        return _chain_rule(self.values + other.values, (1.0, self), (1.0, other))

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> Dual:
        """The image under a real-linear map, such as negation or taking the real part."""
        return Dual(linear(self.values), {p: linear(d) for p, d in self.derivatives.items()})

    def only_where(self, mask: np.ndarray) -> Dual:
        """A copy whose derivatives are 0 at the bindings outside the mask."""
        return Dual(self.values, {p: np.where(mask, d, 0.0) for p, d in self.derivatives.items()})


def differentiate(expression: Any, columns: Mapping[Parameter, np.ndarray], count: int) -> Dual:
    """The values and derivatives of a number or an expression, at ``count`` bindings.

    ``columns`` holds each parameter's values. A derivative that does not exist is infinite or NaN.
    """
    if isinstance(expression, Parameter):
        return Dual(columns[expression], {expression: np.ones(count)})
    values = evaluate(expression, columns, count)
    if not isinstance(expression, ParameterExpression) or not expression.parameters:
        return Dual(values, {})
    names = {p: Parameter(f"_x{k}") for k, p in enumerate(expression.parameters)}
    variables = {name.name: Dual(columns[p], {p: np.ones(count)}) for p, name in names.items()}
    # Qiskit prints the imaginary unit as i, and Python reads it as j.
    text = str(expression.subs(names)).replace("i)", "j)")
    try:
        with np.errstate(all="ignore"):
            found = _differentiate_tree(ast.parse(text, mode="eval").body, variables, count)
        # The text is not a documented form, so it must give the values that a run would use.
        if not np.allclose(found.values, values, rtol=1e-9, atol=1e-14, equal_nan=True):
            raise SyntaxError
    except (SyntaxError, KeyError) as error:
        raise InputError(
            f"The expression {expression} cannot be differentiated. Put a plain Parameter in its "
            "place, and apply the chain rule to the result."
        ) from error
    return Dual(values, found.derivatives)


def _chain_rule(values: np.ndarray, *parts: tuple[Any, Dual]) -> Dual:
    """A function's dual number, from its values and its (partial derivative, argument) pairs."""
    derivatives: dict[Parameter, np.ndarray] = {}
    for factor, argument in parts:
        for parameter, derivative in argument.derivatives.items():
            derivatives[parameter] = derivatives.get(parameter, 0.0) + factor * derivative
    return Dual(values, derivatives)


def _differentiate_tree(node: ast.expr, variables: dict[str, Dual], count: int) -> Dual:
    """Evaluate a syntax tree on dual numbers. What no expression should hold is a syntax error."""
    match node:
        case ast.Constant(value=int() | float() | complex() as value):
            return Dual(np.full(count, value * 1.0), {})
        case ast.Name(id=name):
            return variables[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _differentiate_tree(operand, variables, count).mapped(np.negative)
        case ast.BinOp(left=left, op=op, right=right):
            return _apply_operator(
                op,
                _differentiate_tree(left, variables, count),
                _differentiate_tree(right, variables, count),
            )
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _apply_function(name, _differentiate_tree(argument, variables, count))
    raise SyntaxError


def _apply_operator(op: ast.operator, left: Dual, right: Dual) -> Dual:
    a, b = left.values, right.values
    match op:
        case ast.Add():
            return left.plus(right)
        case ast.Sub():
            return left.plus(right.mapped(np.negative))
        case ast.Mult():
            return left.times(right)
        case ast.Div():
            return _chain_rule(a / b, (1 / b, left), (-a / b / b, right))
        case ast.Pow():
            power = np.emath.power(a, b)
            by_exponent = np.where(power == 0, 0.0, power * np.emath.log(a))
            return _chain_rule(power, (b * np.emath.power(a, b - 1), left), (by_exponent, right))
    raise SyntaxError


def _apply_function(name: str, argument: Dual) -> Dual:
    if name == "conj":
        return argument.mapped(np.conj)
    if name == "abs":
        size = np.abs(argument.values)
        return _chain_rule(size, (argument.values.conj() / size, argument)).mapped(np.real)
    function, derivative = _FUNCTIONS[name]
    return _chain_rule(function(argument.values), (derivative(argument.values), argument))
