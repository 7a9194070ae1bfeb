"""Telling apart the forms in which a Liouvillian is given.

It may be one matrix, a sum of matrices with coefficients, a function of time, or the pair that
``qutip.bloch_redfield_tensor`` returns: a tensor, and the eigenbasis of H that it is written in.
"""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np

from ...exceptions import InputError, warn_caller
from ..numbers import find_pauli_form
from ..rate_matrix import normalized, read_dense
from ..reading import is_operator_object
from ..varying.coefficients import ONE, Coefficient, read_coefficient
from ..varying.reading import has_fixed_terms
from .constant import (
    LindbladForm,
    Superoperator,
    SystemArguments,
    read_constant,
    read_superoperator,
)
from .functions import read_function
from .sums import read_terms


def read_generator(value: Any, allow_negative_rates: bool) -> SystemArguments:
    """Read the argument of ``LindbladSystem.from_liouvillian``."""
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
    if _is_whole_function(value):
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
    return SystemArguments(
        parts.hamiltonian, jumps, [jump.rate for jump in parts.jumps], dims, True
    )


def _is_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1
    return isinstance(value, (list, tuple)) and all(isinstance(entry, Number) for entry in value)


def _is_matrix(value: Any) -> bool:
    """Whether the value is one constant matrix, or is at least meant to be."""
    if isinstance(value, (list, tuple)):
        return all(_is_numbers(row) or isinstance(row, Number) for row in value)
    return is_operator_object(value) or not callable(value)


def _size(value: Any) -> int:
    """The number of rows of a matrix, constant or not, and 0 for any other value."""
    shape = getattr(value, "shape", None) or np.shape(getattr(value, "data", 0))
    if isinstance(value, (list, tuple)) and value and all(map(_is_numbers, value)):
        return len(value)
    return shape[0] if len(shape) == 2 else 0


def _comes_with_basis(value: Any) -> bool:
    """Whether the value is a pair of a d² by d² tensor and a d by d basis."""
    if not isinstance(value, (list, tuple)) or len(value) != 2:
        return False
    return _size(value[1]) > 1 and _size(value[0]) == _size(value[1]) ** 2


def _is_whole_function(value: Any) -> bool:
    """Whether the value is a function of time that shows no fixed terms."""
    return callable(value) and not is_operator_object(value) and not has_fixed_terms(value)


def _terms(value: Any, name: str) -> list[tuple[Superoperator, Coefficient]]:
    """Flatten a matrix, a list form or a ``QobjEvo`` into superoperators with coefficients."""
    if _is_whole_function(value):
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


WAY_OUT = "Call bloch_redfield_tensor with fock_basis=True."


def in_original_basis(parts: LindbladForm, tensor: Superoperator, basis: Any) -> LindbladForm:
    """Transform H and the jumps of a Bloch-Redfield tensor back from the eigenbasis of H.

    ``basis`` has the eigenvectors as its columns, by rising energy.
    """
    vectors, eps = read_dense(basis, "basis")
    dim = tensor.dim
    if vectors.shape != (dim, dim):
        raise InputError(f"The basis must be {dim} by {dim}, but has shape {vectors.shape}.")
    if np.abs(vectors.conj().T @ vectors - np.eye(dim)).max() > max(1e-9, 8 * dim * eps):
        raise InputError("The basis that comes with the superoperator is not unitary.")
    hamiltonian = vectors @ _own_hamiltonian(parts, tensor, vectors) @ vectors.conj().T
    jumps = [
        normalized(rate, (vectors @ vector.reshape(dim, dim) @ vectors.conj().T).ravel())
        for rate, vector in parts.jumps
    ]
    return LindbladForm((hamiltonian + hamiltonian.conj().T) / 2, jumps, parts.hidden_rate)


def _own_hamiltonian(parts: LindbladForm, tensor: Superoperator, vectors: np.ndarray) -> np.ndarray:
    """The Hamiltonian of a Bloch-Redfield tensor, in its eigenbasis.

    QuTiP 5.3 transforms the terms of the baths into the eigenbasis, but H and the ``c_ops`` the
    opposite way. Such a tensor is known by an H that is diagonal after two more transformations.
    """
    twice = vectors @ vectors
    turned = twice.conj().T @ parts.hamiltonian @ twice
    rounding = 64 * tensor.worst_rounding
    damping = sum(abs(jump.rate) for jump in parts.jumps)
    if _disorder(parts.hamiltonian) <= _disorder(turned) + rounding:
        if _coupling(parts.hamiltonian) <= damping + rounding or _is_scalar(twice):
            return parts.hamiltonian
    elif _disorder(turned) <= rounding and _is_secular(parts, turned.diagonal().real, rounding):
        warn_caller(
            "The tensor's Hamiltonian is turned out of its eigenbasis, as some QuTiP versions "
            f"return it. That was undone, but cannot be for c_ops. If you gave any: {WAY_OUT}"
        )
        return turned
    raise InputError(
        "The tensor's Hamiltonian is not diagonal in the basis that comes with it. Some QuTiP "
        f"versions turn H and the c_ops the wrong way. {WAY_OUT}"
    )


def _coupling(hamiltonian: np.ndarray) -> float:
    """The size of the largest entry off the diagonal."""
    return float(np.abs(np.triu(hamiltonian, 1)).max())


def _disorder(hamiltonian: np.ndarray) -> float:
    """How far a Hamiltonian is from being diagonal with rising energies."""
    return max(_coupling(hamiltonian), -np.diff(hamiltonian.diagonal().real).min())


def _is_scalar(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix[0, 0] * np.eye(len(matrix)), rtol=0, atol=1e-12)


def _is_secular(parts: LindbladForm, energies: np.ndarray, rounding: float) -> bool:
    """Whether each jump joins only transitions that differ by less than any gap."""
    frequencies = np.subtract.outer(energies, energies).ravel()
    gap = frequencies[frequencies > rounding].min(initial=np.inf)
    vectors = np.array([jump.vector for jump in parts.jumps]).reshape(-1, len(frequencies))
    rates = (vectors.T * [jump.rate for jump in parts.jumps]) @ vectors.conj()
    apart = np.abs(np.subtract.outer(frequencies, frequencies)) > gap / 2
    return bool(np.abs(rates[apart]).max(initial=0) <= rounding)
