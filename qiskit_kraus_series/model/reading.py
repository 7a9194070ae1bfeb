"""Reading constant operators in every form that people write them, and checking them.

The forms are arrays, nested lists, SciPy's sparse matrices, Qiskit's operators and labels, and
QuTiP's ``Qobj``. QuTiP is optional, so its objects are known by their attributes. Throughout,
``name`` is what an error calls the value.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    PTM,
    Chi,
    Choi,
    Kraus,
    Operator,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    Stinespring,
    SuperOp,
)
from scipy import sparse

from .. import limits
from ..exceptions import InputError, KrausSeriesError, NotFinite
from .forms import Entries, Form, PauliSum, combine
from .numbers import EPS, find_pauli_form, without_operators

PAULI_FORMS = (str, Pauli, SparsePauliOp, SparseObservable)
_CHANNELS = (SuperOp, Choi, Kraus, PTM, Chi, Stinespring)
_SMALL_QUBITS = 8
"""The widest Pauli operator that may stand for a dense matrix, which then takes 1 MB."""


@dataclass(frozen=True)
class GivenOperator:
    """An operator that was read, with what its type told about it.

    Attributes:
        form: The operator.
        dims: The levels of each tensor factor, if the type states two or more factors.
        eps: The relative rounding error of the precision that it came in.
    """

    form: Form
    dims: tuple[int, ...] | None = None
    eps: float = EPS

    @property
    def dim(self) -> int:
        return self.form.dim if isinstance(self.form, Entries) else 2**self.form.num_qubits

    def describe(self) -> str:
        """The operator's size, as an error states it."""
        if isinstance(self.form, PauliSum):
            return f"on {self.form.num_qubits} qubit(s)"
        return f"{self.dim}x{self.dim}"


def is_qobj(value: Any) -> bool:
    return hasattr(value, "full") and hasattr(value, "dims")


def tensor_dims(qobj: Any) -> tuple[int, ...]:
    """The levels of each tensor factor of a ``Qobj``. An excitation-restricted space is one."""
    dims = tuple(int(dim) for dim in np.ravel(qobj.dims[0]))
    size = (getattr(qobj, "shape", None) or qobj.full().shape)[0]
    return dims if math.prod(dims) == size else (size,)


def check_tensor_order(value: Any, dims: tuple[int, ...], name: str) -> None:
    """Refuse a ``Qobj`` of the right size whose subsystems stand in another order."""
    if is_qobj(value) and len(own := tensor_dims(value)) == len(dims) > 1 and own != dims:
        raise InputError(f"{name} has the tensor dims {own}, but the system has {dims}.")


def is_operator_object(value: Any) -> bool:
    """Whether the value is an operator by its type, as opposed to an array, list or function."""
    return (
        isinstance(value, (*PAULI_FORMS, *_CHANNELS, Operator, PauliList))
        or is_qobj(value)
        or sparse.issparse(value)
    )


def as_operator_list(value: Any) -> list[Any]:
    """Make a list of operators from any iterable of them, or from one operator alone."""
    if value is None:
        return []
    if isinstance(value, PauliList):
        return list(value)
    if is_operator_object(value) or isinstance(value, Mapping) or not isinstance(value, Iterable):
        return [value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
        return list(value) if value.ndim == 3 else [value]
    items = list(value)
    first = items[0] if items else None
    is_row = isinstance(first, (list, tuple)) or (isinstance(first, np.ndarray) and first.ndim == 1)
    return [items] if is_row and all(isinstance(x, Number) for x in items[0]) else items


def read_operator(value: Any, name: str) -> GivenOperator:
    """Read one constant operator. One in Pauli form stays in that form."""
    if isinstance(value, _CHANNELS) or getattr(value, "issuper", False):
        raise InputError(
            f"{name} is a superoperator. Give the operator L of the dissipator L ρ L† itself, or "
            "the whole generator to LindbladSystem.from_liouvillian."
        )
    if isinstance(value, PAULI_FORMS):
        return GivenOperator(read_pauli_sum(value, name))
    if (found := find_pauli_form(value)) is not None:
        if found is value and not isinstance(value, PauliList):
            raise InputError(
                f"{name} is a {type(value).__name__} on {value.num_qubits} qubits, too wide to be "
                "read as a matrix. Give a label, a Pauli or a SparsePauliOp."
            )
        raise InputError(
            f"{name} must be one operator, but is a collection of them ({type(value).__name__}). "
            "Give their sum, or one at a time."
        )
    if callable(value) and not is_operator_object(value):
        raise InputError(
            f"{name} is a function or depends on time, which only the system's operators may. "
            "Give a constant operator, or leave out the observables to get the states."
        )
    dims = None
    if is_qobj(value):
        dims = tensor_dims(value)
        value = qobj_matrix(value)
    elif isinstance(value, Operator):
        # An Operator calls every power of two a set of qubits, which says nothing.
        dims = None if value.num_qubits else tuple(reversed(value.input_dims()))
        value = value.data
    entries, eps = _read_matrix(value, name)
    return GivenOperator(entries, dims if dims and len(dims) > 1 else None, eps)


def read_sparse_observable(value: Any, name: str) -> SparseObservable:
    """Read a label, ``Pauli``, ``SparsePauliOp`` or ``SparseObservable`` with finite numbers."""
    try:
        # A leading sign belongs to a Pauli if one can be read, and is a projector otherwise.
        if isinstance(value, str) and re.fullmatch("([+-][ij]?|[ij])[IXYZ]+", value):
            value = Pauli(value)
        observable = SparseObservable(value)
    except (QiskitError, TypeError, ValueError) as error:
        raise InputError(f"{name} is not a Pauli operator with numeric coefficients.") from error
    _check_finite(observable.coeffs, name)
    return observable


def read_pauli_sum(value: Any, name: str) -> PauliSum:
    """Read an operator in any Pauli form, and expand its projectors in Pauli strings."""
    observable = read_sparse_observable(value, name)
    terms = observable.to_sparse_list()
    projectors = [sum(letter not in "XYZ" for letter in letters) for letters, _, _ in terms]
    if any(projectors):
        if sum(2**count for count in projectors) > limits.PAULI_TERMS:
            raise KrausSeriesError(
                f"The projectors in {name} expand to more than the limit of {limits.PAULI_TERMS} "
                "Pauli strings. Project fewer qubits per term."
            )
        terms = observable.as_paulis().to_sparse_list()
    return PauliSum.of(observable.num_qubits, terms)


def matrix_if_small(value: Any) -> Any:
    """The matrix of a small ``Pauli`` or ``SparsePauliOp``, for an argument that takes matrices.

    Any other value comes back as it is, so ``read_array`` refuses a large operator.
    """
    is_small = isinstance(value, (Pauli, SparsePauliOp)) and value.num_qubits <= _SMALL_QUBITS
    return value.to_matrix() if is_small and not getattr(value, "parameters", None) else value


def read_array(value: Any, name: str) -> tuple[np.ndarray, float]:
    """Read a finite numeric array. Also returns the rounding of the precision that it came in."""
    without_operators(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} is not a rectangular array of numbers.")
    _check_finite(array, name)
    eps = float(np.finfo(array.dtype).eps) if array.dtype.kind in "fc" else EPS
    return array, max(eps, EPS)


def _read_matrix(value: Any, name: str) -> tuple[Entries, float]:
    """Read a dense or sparse square matrix, with the rounding of the precision that it came in."""
    if sparse.issparse(value):
        _check_square(value.shape, name)
        matrix = sparse.coo_array(value)
        values, eps = read_array(matrix.data, name)
        return Entries.of(matrix.shape[0], matrix.row, matrix.col, values), eps
    array, eps = read_array(value, name)
    _check_square(array.shape, name)
    return Entries.from_dense(array), eps


def qobj_matrix(value: Any) -> Any:
    """The matrix of a ``Qobj``, which stays sparse if it is large."""
    # Converting between QuTiP's formats drops entries below 1e-14, so take the one it is in.
    # A small matrix is far quicker to read dense, which counts where a function returns it.
    is_large = hasattr(value, "data_as") and value.shape[0] > 32
    data = value.data_as() if is_large else None
    return data if sparse.issparse(data) else value.full()


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise InputError(f"{name} must be a square matrix of at least 2x2, but has shape {shape}.")
    if shape[0] > 2**limits.MATRIX_QUBITS:
        raise KrausSeriesError(
            f"{name} has {shape[0]} levels; the limit for matrices is {2**limits.MATRIX_QUBITS}. "
            "Give it as a SparsePauliOp or SparseObservable."
        )


def _check_finite(values: Any, name: str) -> None:
    if not np.isfinite(np.asarray(values)).all():
        raise NotFinite(f"{name} holds NaN or infinity; every entry must be finite.")


def all_qubits(dims: tuple[int, ...]) -> bool:
    """Whether every subsystem fills its qubits, so that there is no padding."""
    return all(dim.bit_count() == 1 for dim in dims)


def read_dims(dims: tuple[int, ...] | None, readings: dict[str, GivenOperator]) -> tuple[int, ...]:
    """The levels of each subsystem, from the user's ``dims`` or else from the operators.

    ``readings`` holds every operator of the system by its name. They must all have the same size.
    """
    first_name, first = next(iter(readings.items()), ("", None))
    for name, reading in readings.items():
        if first is not None and reading.dim != first.dim:
            pair = sorted((reading.dim, first.dim))
            may_be_super = pair[1] == pair[0] ** 2 and "baths" not in name
            hint = " A superoperator cannot be a jump operator." if may_be_super else ""
            raise InputError(
                f"{name} is {reading.describe()}, but {first_name} is {first.describe()}.{hint}"
            )
    if dims is not None:
        levels = dims
    elif first is None:
        raise InputError("Give a hamiltonian, jump_operators or dims: the size is unknown.")
    else:
        stated = {name: reading.dims for name, reading in readings.items() if reading.dims}
        if len(set(stated.values())) > 1:
            raise InputError(f"The operators disagree on their tensor dims: {stated}. Pass dims.")
        default = (2,) * first.form.num_qubits if isinstance(first.form, PauliSum) else (first.dim,)
        levels = next(iter(stated.values()), default)
    if math.prod(levels) < 2:
        raise InputError(f"dims must describe at least two levels, not {levels}.")
    if first is not None and math.prod(levels) != first.dim:
        raise InputError(f"dims is {levels}, but {first_name} is {first.describe()}.")
    if not all_qubits(levels) and math.prod(levels) > 2**limits.MATRIX_QUBITS:
        raise KrausSeriesError(f"dims exceeds the limit of {2**limits.MATRIX_QUBITS} levels.")
    return levels


def hermitian_part(
    operator: Form,
    eps: float,
    name: str = "hamiltonian",
    way_out: str = "Give loss as jump_operators.",
) -> Form:
    """Return (A + A†)/2, and refuse an operator A that differs from it by more than rounding."""
    if miss := _anti_hermitian_share(operator, eps):
        raise InputError(
            f"{name} is not Hermitian: its anti-Hermitian part is {miss:.2g} of its largest "
            f"entry. {way_out}"
        )
    return combine([(operator, 1), (operator.adjoint(), 1)], operator).scaled(0.5)


def nearly_hermitian(term: Form, eps: float) -> Form:
    """Make a term of H Hermitian if it misses that only by rounding, and else leave it as it is.

    A term that is not Hermitian is no fault, since another term may be its conjugate.
    """
    return term if _anti_hermitian_share(term, eps) else hermitian_part(term, eps)


def _anti_hermitian_share(operator: Form, eps: float) -> float:
    """The size of (A - A†)/2 relative to that of A, or 0 where rounding explains it."""
    miss = combine([(operator, 1), (operator.adjoint(), -1)], operator).size / 2
    mixing = 0.0
    if isinstance(operator, Entries):
        # Single precision excuses only what a change of basis leaves, and that mixes the levels.
        mixing = np.abs(operator.values[operator.rows != operator.cols]).max(initial=0)
    rounding = max(1e3 * EPS * operator.size, min(8 * eps * operator.size, mixing / 1e3))
    return miss / operator.size if miss > rounding else 0.0
