"""Telling apart the forms in which a generator is given."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..numbers import find_pauli_form
from ..reading import is_operator_object
from ..varying.coefficients import ONE, Coefficient, read_coefficient
from .constant import Superoperator, read_constant, read_superoperator
from .eigenbasis import WAY_OUT, in_original_basis
from .equation import Equation
from .opaque import read_function
from .terms import read_terms


def read_generator(value: Any, allow_negative_rates: bool) -> Equation:
    if (found := find_pauli_form(value)) is not None:
        raise InputError(
            f"superoperator takes matrices on ρ stacked by columns, not a {type(found).__name__}. "
            "Give a Hamiltonian and jump operators in Pauli form to LindbladSystem itself."
        )
    basis = None
    if _comes_with_basis(value):
        value, basis = value
        if not (_is_matrix(value) and _is_matrix(basis)):
            raise InputError(f"A tensor that depends on time cannot come with a basis. {WAY_OUT}")
    if _is_opaque(value):
        return read_function(value, allow_negative_rates)
    terms = _terms(value, "superoperator")
    if len({term.dim for term, _ in terms}) > 1:
        levels = sorted({term.dim for term, _ in terms})
        raise InputError(f"The terms of superoperator differ in their levels: {levels}.")
    stated = {tuple(term.dims) for term, _ in terms if term.dims and len(term.dims) > 1}
    if len(stated) > 1:
        raise InputError(f"The terms of superoperator disagree on their tensor dims: {stated}.")
    dim = terms[0][0].dim
    dims = next(iter(stated), (dim,))

    fixed: list[tuple[Superoperator, Any]] = [(term, f) for term, f in terms if f.is_number]
    constant = Superoperator(
        sum((f.value * term.choi for term, f in fixed), np.zeros_like(terms[0][0].choi)),
        max(term.eps for term, _ in fixed or terms),
        dims,
    )
    if varying := [(term, f) for term, f in terms if not f.is_number]:
        return read_terms(constant, varying, allow_negative_rates)
    parts = read_constant(constant, allow_negative_rates)
    if basis is not None:
        parts = in_original_basis(parts, constant, basis)
    jumps = [jump.vector.reshape(dim, dim) for jump in parts.jumps]
    return Equation(parts.hamiltonian, jumps, [jump.rate for jump in parts.jumps], dims, True)


def _is_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, (list, tuple)) and all(isinstance(entry, Number) for entry in value)


def _is_matrix(value: Any) -> bool:
    """Whether it is one constant matrix, or is at least meant to be."""
    if isinstance(value, (list, tuple)):
        return all(_is_numbers(row) or isinstance(row, Number) for row in value)
    return is_operator_object(value) or not callable(value)


def _size(value: Any) -> int:
    """The rows of a matrix, constant or not; 0 for anything else."""
    shape = getattr(value, "shape", None) or np.shape(getattr(value, "data", 0))
    if isinstance(value, (list, tuple)) and value and all(map(_is_numbers, value)):
        return len(value)
    return shape[0] if len(shape) == 2 else 0


def _comes_with_basis(value: Any) -> bool:
    if not isinstance(value, (list, tuple)) or len(value) != 2:
        return False
    return _size(value[1]) > 1 and _size(value[0]) == _size(value[1]) ** 2


def _is_opaque(value: Any) -> bool:
    """Whether it is a function of time that shows no fixed terms."""
    if hasattr(value, "to_list") and callable(value):
        heads = (item[0] if isinstance(item, list) else item for item in value.to_list())
        return not all(map(is_operator_object, heads))
    return callable(value) and not is_operator_object(value)


def _terms(value: Any, name: str) -> list[tuple[Superoperator, Coefficient]]:
    if _is_opaque(value):
        raise InputError(
            f"{name} is a function of t as a whole. Write it as [superoperator, coefficient], or "
            "give the whole sum as one function."
        )
    if _is_matrix(value):
        return [(read_superoperator(value, name), ONE)]
    if hasattr(value, "to_list"):
        value = value.to_list()
    elif len(value) == 2 and _size(value[0]) and _is_coefficient(value[1]):
        coefficient = read_coefficient(value[1], f"The coefficient of {name}")
        return [(read_superoperator(value[0], name), coefficient)]
    return [term for n, item in enumerate(value) for term in _terms(item, f"{name}[{n}]")]


def _is_coefficient(value: Any) -> bool:
    return _is_numbers(value) if isinstance(value, (list, tuple)) else not _size(value)
