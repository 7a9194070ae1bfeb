"""Operators that must be Hermitian, to within the rounding of the input."""

from __future__ import annotations

import numpy as np

from ..exceptions import InputError
from .forms import Form, PauliSum
from .numbers import EPS


def hermitian_part(
    operator: Form,
    eps: float,
    name: str = "hamiltonian",
    way_out: str = "Give loss as jump_operators.",
) -> Form:
    """The operator with rounding removed from its anti-Hermitian part."""
    if isinstance(operator, PauliSum):
        terms, mixing = operator.terms, 0.0
        miss = max((abs(value.imag) for value in terms.values()), default=0.0)
        real = {string: complex(value.real) for string, value in terms.items() if value.real}
        result: Form = PauliSum(operator.num_qubits, real)
    else:
        adjoint = operator.adjoint()
        miss = operator.plus(adjoint.scaled(-1)).size / 2
        result = operator.plus(adjoint).scaled(0.5)
        # Single precision excuses only what a change of basis leaves, and that mixes the levels.
        mixing = np.abs(operator.values[operator.rows != operator.cols]).max(initial=0)
    if miss > max(1e3 * EPS * operator.size, min(8 * eps * operator.size, mixing / 1e3)):
        raise InputError(
            f"{name} is not Hermitian: its anti-Hermitian part is "
            f"{miss / operator.size:.2g} of its largest entry. {way_out}"
        )
    return result


def nearly_hermitian(term: Form, eps: float) -> Form:
    """The term made Hermitian, if it misses that only by rounding."""
    try:
        return hermitian_part(term, eps)
    except InputError:  # Another term may be its conjugate.
        return term
