"""Evaluating a ``ParameterExpression`` for many values at once, and at any scale.

Qiskit's own binding takes one set of values at a time, and takes a number below 2e-16 for zero, so
that ``2 * t`` is 1e-18 at t = 1e-18. So the expression's text is parsed and evaluated by NumPy.
Qiskit's binding remains for an expression whose text is not understood.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.emath.power,
    ast.USub: operator.neg,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "abs", "conj")}


def evaluate(expression: Any, values: Mapping[Parameter, np.ndarray], count: int) -> np.ndarray:
    """Evaluate a number or an expression at ``count`` values of each parameter.

    The result is NaN or infinite where the expression is not defined.
    """
    if isinstance(expression, Parameter):
        return values[expression]
    if not isinstance(expression, ParameterExpression):
        return np.full(count, expression)
    columns = {parameter: values[parameter] for parameter in expression.parameters}
    with np.errstate(all="ignore"), suppress(SyntaxError, KeyError, ZeroDivisionError):
        return _from_text(expression, columns, count)
    return np.array(
        [_bound(expression, {p: v[row] for p, v in columns.items()}) for row in range(count)]
    )


def _from_text(
    expression: ParameterExpression, columns: dict[Parameter, np.ndarray], count: int
) -> np.ndarray:
    """Evaluate by the expression's text. A ``SyntaxError`` or ``KeyError`` says that this fails."""
    names = {parameter: Parameter(f"_x{k}") for k, parameter in enumerate(columns)}
    tree = ast.parse(str(expression.subs(names)).replace("i)", "j)"), mode="eval").body
    # The text is not a documented form, so it must agree with Qiskit at ordinary numbers.
    trial = {parameter: 0.7 + 0.13 * k for k, parameter in enumerate(columns)}
    found = _walk(tree, {names[p].name: np.append(v, trial[p]) for p, v in columns.items()})
    found = np.broadcast_to(found, count + 1)
    if not np.isclose(found[-1], _bound(expression, trial), rtol=1e-12, atol=0):
        raise SyntaxError
    return found[:-1]


def _walk(node: ast.expr, values: dict[str, np.ndarray]) -> Any:
    """Evaluate a syntax tree, in which only arithmetic and the ``_FUNCTIONS`` may occur."""
    match node:
        case ast.Constant(value=int() | float() | complex() as value):
            return value * 1.0
        case ast.Name(id=name):
            return values[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_walk(operand, values))
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_walk(left, values), _walk(right, values))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_walk(argument, values))
    raise SyntaxError


def _bound(expression: ParameterExpression, values: dict[Parameter, Any]) -> complex:
    """Evaluate at one set of values by Qiskit's binding."""
    try:
        return expression.bind_all({p: float(value) for p, value in values.items()})
    except (ZeroDivisionError, RuntimeError, ValueError):
        return np.nan
