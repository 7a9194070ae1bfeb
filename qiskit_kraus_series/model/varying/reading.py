"""Reading a system's Hamiltonian, jumps and rates as constant operators with coefficients.

An operator may be constant, QuTiP's list ``[H0, [H1, f], ...]``, a ``QobjEvo``, a Pauli sum with
parameters, or a function of time. The rates are one for all jumps, one for each, or a matrix.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.quantum_info import SparsePauliOp

from ... import limits
from ...exceptions import InputError
from ..forms import Entries
from ..numbers import find_pauli_form, read_real, read_reals, without_operators
from ..rate_matrix import read_rate_matrix
from ..reading import GivenOperator, as_operator_list, is_operator_object, read_operator
from .coefficients import ONE, Coefficient, is_number, knots_of, of_time_alone, read_coefficient
from .drive import DrivenOperator
from .functions import Entry, OperatorFunction, returns_operator, trial_reading
from .grids import is_qobjevo

_MOST_FUNCTION_LEVELS = {"hamiltonian": 32, "jump_operators": 6}
"""The levels of an operator that is a function as a whole, of which each entry becomes a term.

A dissipator holds every product of two terms, so either limit gives about a thousand.
"""

_NamedTerm = tuple[str, GivenOperator, Coefficient]
"""A term's name in errors, its constant operator, and its coefficient."""


class _UnknownSize(InputError):
    """A function gave no operator at any trial time."""


def read_sums(hamiltonian: Any, jumps: Any, dims: tuple[int, ...] | None) -> list[list[_NamedTerm]]:
    """Read the terms of the Hamiltonian, and then those of each jump, as one list for each."""
    items = [jumps] if _is_pair(jumps) else as_operator_list(jumps)
    named = {f"jump_operators[{n}]": item for n, item in enumerate(items)}
    if hamiltonian is not None:
        named = {"hamiltonian": hamiltonian} | named
    sums: dict[str, list[_NamedTerm]] = {"hamiltonian": []}
    waiting = []
    for name, value in named.items():
        try:
            sums[name] = read_sum(value, name)
        except _UnknownSize:
            sums[name] = []
            waiting.append(name)
    # A function that is defined only during the run has the size of the other operators.
    sizes = (reading.dim for terms in sums.values() for _, reading, _ in terms)
    dim = next(sizes, math.prod(dims) if dims else None)
    for name in waiting:
        sums[name] = read_sum(named[name], name, dim)
    return list(sums.values())


def _is_matrix(value: Any) -> bool:
    """Whether the value is one constant operator, or is at least meant to be."""
    if is_operator_object(value) or not isinstance(value, (list, tuple)):
        return not callable(value) or is_operator_object(value) or find_pauli_form(value) is value
    rows = (row if isinstance(row, (list, tuple, np.ndarray)) else [row] for row in value)
    return all(is_number(entry) for row in rows for entry in row)


def _is_pair(value: Any) -> bool:
    """Whether the value is ``[operator, coefficient]``, as opposed to a list of two operators."""
    if not isinstance(value, (list, tuple)) or len(value) != 2 or _is_matrix(value):
        return False
    second = value[1]
    if isinstance(second, str):
        return not re.fullmatch("([+-]?[ij])?[IXYZ01+rl-]+", second)
    if isinstance(second, (list, tuple, np.ndarray)):
        return all(map(is_number, second))
    if is_operator_object(second) or is_qobjevo(second):
        return False
    if callable(second):
        # A wrong signature is reported when the coefficient is read.
        with suppress(InputError):
            return not returns_operator(of_time_alone(second, ""))
    return True


def read_sum(value: Any, name: str, dim: int | None = None) -> list[_NamedTerm]:
    """Read the terms of one operator. ``dim`` is its number of levels, if that is known."""
    if has_fixed_terms(value):
        return _read_items(value.to_list(), name, dim)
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
        return _entry_by_entry(value, name, dim)
    if not _is_pair(value):
        return _read_items(value, name, dim)
    terms = read_sum(value[0], name, dim)
    if any(coefficient is not ONE for _, _, coefficient in terms):
        raise InputError(
            f"{name} has a coefficient inside and another outside. Give their product."
        )
    coefficient = read_coefficient(value[1], f"The coefficient of {name}")
    return [(own, reading, coefficient) for own, reading, _ in terms]


def has_fixed_terms(value: Any) -> bool:
    """Whether the value is a ``QobjEvo`` made only of constant operators with coefficients."""
    return is_qobjevo(value) and all(
        is_operator_object(item[0] if isinstance(item, list) else item) for item in value.to_list()
    )


def _read_items(items: Any, name: str, dim: int | None) -> list[_NamedTerm]:
    return [term for n, item in enumerate(items) for term in read_sum(item, f"{name}[{n}]", dim)]


def _entry_by_entry(function: Any, name: str, dim: int | None) -> list[_NamedTerm]:
    """Read a function that returns an operator, with a term for each entry of its matrix."""
    function = of_time_alone(function, name)
    example = trial_reading(function, name)
    if example is None:
        example = GivenOperator(Entries.of(dim)) if dim else _reading_at_zero(function, name)
    most = _MOST_FUNCTION_LEVELS[name.partition("[")[0]]
    if example.dim > most:
        raise InputError(
            f"{name} is a function that returns a {example.describe()} operator; the limit for "
            f"that is {most} levels. Write it in the list form [H0, [H1, f], ...]."
        )
    operator = OperatorFunction(function, name, example.dim)
    knots = knots_of(function)
    return [
        (
            name,
            GivenOperator(Entries.of(example.dim, [row], [col], [1]), example.dims),
            Coefficient(Entry(operator, row, col), name, knots),
        )
        for row, col in product(range(example.dim), repeat=2)
    ]


def _reading_at_zero(function: Any, name: str) -> GivenOperator:
    """Read a function's operator at t = 0 as a last try, to tell the user how it fails."""
    try:
        return read_operator(function(0.0), f"{name} at t = 0")
    except Exception as error:
        message = (
            f"{name} raised {error!r} at t = 0, and gave no operator at other times, so its size "
            "is unknown. If it is defined only during the run, pass dims."
        )
        if isinstance(error, KeyError):
            message += " Give args through qutip.QobjEvo(..., args=...)."
        raise _UnknownSize(message) from error


def read_rates(
    rates: Any, jumps: list[DrivenOperator], num_qubits: int
) -> tuple[tuple[DrivenOperator, ...], tuple[Coefficient, ...]]:
    """Return the jumps and a rate for each. A matrix of rates combines the jumps into new ones."""
    if is_operator_object(rates) and not isinstance(rates, str):
        return _diagonalized(rates, jumps, num_qubits)
    shape = _shape(without_operators(rates, "rates"))
    if not shape:
        rate = 1.0 if rates is None else np.asarray(rates, dtype=object).item()
        return tuple(jumps), (_read_rate(rate, "rates"),) * len(jumps)
    # A row of samples for each jump is told from a matrix by not being square.
    if len(shape) == 2 and (shape[0] == shape[1] or shape[0] != len(jumps)):
        return _diagonalized(rates, jumps, num_qubits)
    if len(shape) > 2 or shape[0] != len(jumps):
        raise InputError(
            f"rates has shape {shape}, but there are {len(jumps)} jump_operators. Give a list with "
            "one rate, or one array of samples, for each."
        )
    items = rates if isinstance(rates, (list, tuple)) else np.asarray(rates)
    return tuple(jumps), tuple(_read_rate(rate, f"rates[{n}]") for n, rate in enumerate(items))


def _shape(value: Any) -> tuple[int, ...]:
    """The shape as for an array, except that a list of unlike items has one axis."""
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


def _diagonalized(
    matrix: Any, jumps: list[DrivenOperator], num_qubits: int
) -> tuple[tuple[DrivenOperator, ...], tuple[Coefficient, ...]]:
    """Return independent jumps with a rate each, which give the same equation as the matrix."""
    # A system that fits into one part of a Trotter step gains nothing from local jumps.
    pairs = read_rate_matrix(matrix, len(jumps), prefer_local=num_qubits >= limits.STEP_QUBITS)
    mixed = (
        tuple((form.scaled(z), f) for z, terms in zip(vector, jumps) if z for form, f in terms)
        for _, vector in pairs
    )
    return tuple(mixed), tuple(Coefficient(rate, "An eigenvalue of rates") for rate, _ in pairs)
