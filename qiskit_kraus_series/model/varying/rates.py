"""Reading the rates: one for all jumps, one for each, or a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression

from ...exceptions import InputError
from ..generators import read_rate_matrix
from ..numbers import read_real, read_reals, without_operators
from ..reading import is_operator_object
from .coefficients import Coefficient, read_coefficient
from .drive import Sum


def read_rates(rates: Any, jumps: list[Sum]) -> tuple[tuple[Sum, ...], tuple[Coefficient, ...]]:
    """The jumps, combined anew if the rates are a matrix, and a rate for each."""
    if is_operator_object(rates) and not isinstance(rates, str):
        return _mixed(rates, jumps)
    shape = _shape(without_operators(rates, "rates"))
    if not shape:
        rate = 1.0 if rates is None else np.asarray(rates, dtype=object).item()
        return tuple(jumps), (_read_rate(rate, "rates"),) * len(jumps)
    # A row of samples for each jump is told from a matrix by not being square.
    if len(shape) == 2 and (shape[0] == shape[1] or shape[0] != len(jumps)):
        return _mixed(rates, jumps)
    if len(shape) > 2 or shape[0] != len(jumps):
        raise InputError(
            f"rates has shape {shape}, but there are {len(jumps)} jump_operators. Give a list with "
            "one rate, or one array of samples, for each."
        )
    items = rates if isinstance(rates, (list, tuple)) else np.asarray(rates)
    return tuple(jumps), tuple(_read_rate(rate, f"rates[{n}]") for n, rate in enumerate(items))


def _shape(value: Any) -> tuple[int, ...]:
    """As for an array, but a list of unlike items has one axis."""
    if callable(value) or isinstance(value, ParameterExpression):
        return ()
    if not isinstance(value, (list, tuple)):
        return np.shape(value)
    inner = set(map(_shape, value))
    return (len(value), *inner.pop()) if len(inner) == 1 else (len(value),)


def _read_rate(rate: Any, name: str) -> Coefficient:
    if callable(rate) or isinstance(rate, ParameterExpression):
        return read_coefficient(rate, name)
    if _shape(rate):
        return read_coefficient(read_reals(rate, name, signed=True), name)
    return Coefficient(read_real(rate, "rates", signed=True), "rates")


def _mixed(matrix: Any, jumps: list[Sum]) -> tuple[tuple[Sum, ...], tuple[Coefficient, ...]]:
    pairs = read_rate_matrix(matrix, len(jumps))
    mixed = (
        tuple((form.scaled(z), f) for z, terms in zip(vector, jumps) if z for form, f in terms)
        for _, vector in pairs
    )
    return tuple(mixed), tuple(Coefficient(rate, "An eigenvalue of rates") for rate, _ in pairs)
