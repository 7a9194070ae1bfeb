"""Reading QuTiP's list form, a ``QobjEvo``, and Pauli sums with parameters."""

from __future__ import annotations

import re
from functools import partial
from itertools import product
from numbers import Number
from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import SparsePauliOp

from ...exceptions import InputError
from ..forms import Entries, as_entries
from ..reading import Reading, as_operator_list, is_operator_object, read_operator
from .coefficients import ONE, Coefficient, of_time_alone, read_coefficient

_OPAQUE_LEVELS = {"hamiltonian": 32, "jump_operators": 6}
"""The largest operator that may be a function as a whole: each entry is then a term."""

Term = tuple[str, Reading, Coefficient]


def _is_matrix(value: Any) -> bool:
    """Whether it is one operator, or is at least meant to be."""
    if is_operator_object(value) or not isinstance(value, (list, tuple)):
        return not callable(value) or is_operator_object(value)
    rows = (row if isinstance(row, (list, tuple, np.ndarray)) else [row] for row in value)
    return all(isinstance(entry, Number) for row in rows for entry in row)


def _is_pair(value: Any) -> bool:
    """Whether it is [operator, coefficient]."""
    if not isinstance(value, (list, tuple)) or len(value) != 2 or _is_matrix(value):
        return False
    second = value[1]
    if isinstance(second, str):
        return not re.fullmatch("([+-]?[ij])?[IXYZ01+rl-]+", second)
    if isinstance(second, (list, tuple, np.ndarray)):
        return all(isinstance(entry, Number) for entry in second)
    return not is_operator_object(second) and not hasattr(second, "to_list")


def read_sum(value: Any, name: str) -> list[Term]:
    """The terms of one operator, each with its name."""
    if hasattr(value, "to_list") and callable(value):
        items = value.to_list()
        if all(is_operator_object(item[0] if isinstance(item, list) else item) for item in items):
            return [term for n, item in enumerate(items) for term in read_sum(item, f"{name}[{n}]")]
    if isinstance(value, SparsePauliOp) and value.coeffs.dtype == object:
        return [
            (
                name,
                read_operator(pauli, name),
                read_coefficient(factor, f"{name}'s coefficient {factor}"),
            )
            for pauli, factor in zip(value.paulis, value.coeffs)
        ]
    if _is_matrix(value):
        return [(name, read_operator(value, name), ONE)]
    if callable(value):
        return _entry_by_entry(value, name)
    if not _is_pair(value):
        return [term for n, item in enumerate(value) for term in read_sum(item, f"{name}[{n}]")]
    terms = read_sum(value[0], name)
    if any(coefficient is not ONE for _, _, coefficient in terms):
        raise InputError(
            f"{name} has a coefficient inside and another outside. Give their product."
        )
    coefficient = read_coefficient(value[1], f"The coefficient of {name}")
    return [(own, reading, coefficient) for own, reading, _ in terms]


def read_jumps(value: Any) -> list[list[Term]]:
    items = [value] if _is_pair(value) else as_operator_list(value)
    return [read_sum(item, f"jump_operators[{n}]") for n, item in enumerate(items)]


def _entry_by_entry(function: Any, name: str) -> list[Term]:
    """An operator that is a function of time as a whole shows no structure."""
    function = of_time_alone(function, name)

    known: dict[float, np.ndarray] = {}

    def matrix(time: float) -> np.ndarray:
        if time not in known:
            if len(known) > 2**13:
                known.clear()
            known[time] = as_entries(
                read_operator(function(time), f"{name} at t = {time:g}").form
            ).dense()
        return known[time]

    def entry(row: int, col: int, time: float) -> complex:
        return matrix(time)[row, col]

    Coefficient(partial(entry, 0, 0), name).at(0.0)
    first, most = read_operator(function(0.0), name), _OPAQUE_LEVELS[name.partition("[")[0]]
    if first.dim > most:
        raise InputError(
            f"{name} is a function that returns a {first.describe()} operator; the limit for that "
            f"is {most} levels. Write it in the list form [H0, [H1, f], ...]."
        )
    return [
        (
            name,
            Reading(Entries.of(first.dim, [r], [c], [1]), first.dims),
            Coefficient(partial(entry, r, c), name),
        )
        for r, c in product(range(first.dim), repeat=2)
    ]


def is_varying_rate(rate: Any) -> bool:
    return callable(rate) or isinstance(rate, ParameterExpression)
