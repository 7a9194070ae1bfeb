"""Reading the arguments that are plain numbers, and the rounding of floating-point input.

Each ``read_`` function takes what the user gave and the argument's ``name``. It returns a checked
value, or raises an ``InputError`` that uses the name.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.circuit.library import PauliEvolutionGate, PauliGate
from qiskit.quantum_info import (
    Clifford,
    Pauli,
    PauliList,
    ScalarOp,
    SparseObservable,
    SparsePauliOp,
)

from ..exceptions import InputError
from ..labels import shortened

EPS = float(np.finfo(float).eps)
"""The relative rounding error of double precision."""
SOLVER_ROUNDING = 1e-12
"""The relative size below which an entry of a solved state, basis or rate is taken for rounding.

It is a few thousand times ``EPS``, which leaves room for dense linear algebra on small blocks.
"""
SINGLE = float(np.finfo(np.float32).eps)
"""The relative rounding error of single precision."""
_PAULI_TYPES = (Pauli, PauliList, SparsePauliOp, SparseObservable)
_GATE_TYPES = (PauliGate, PauliEvolutionGate, Clifford, ScalarOp)
_GATE_QUBITS = 12
"""The widest of the ``_GATE_TYPES`` that is read as a matrix, which then takes 270 MB."""
_NUMBER_TYPES = frozenset({int, float, complex, np.float64, np.complex128})


def find_pauli_form(value: Any) -> Any:
    """Find an operator in Pauli form that the value is or holds at any depth, or return ``None``.

    Ask this before NumPy sees a user's value. Even ``np.shape`` builds the dense matrix of every
    such operator in it, which takes gigabytes from 13 qubits on.
    """
    waiting, seen = [value], {}
    while waiting:
        item = waiting.pop()
        if isinstance(item, _PAULI_TYPES):
            return item
        if isinstance(item, _GATE_TYPES) and (item.num_qubits or 0) > _GATE_QUBITS:
            return item
        if isinstance(item, (str, bytes, range)) or id(item) in seen:
            continue
        inner: Any = ()
        if isinstance(item, Mapping):
            inner = item.values()
        elif isinstance(item, Sequence):
            inner = item
        elif isinstance(item, np.ndarray) and item.dtype == object:
            inner = item.ravel()
        if not _NUMBER_TYPES.issuperset(map(type, inner)):
            seen[id(item)] = item
            waiting.extend(inner)
    return None


def without_operators(value: Any, name: str) -> Any:
    """Refuse Pauli operators in an argument that takes numbers, and return it safe for NumPy."""
    if (found := find_pauli_form(value)) is not None:
        verb = "is" if found is value else "holds"
        raise InputError(
            f"{name} {verb} a {type(found).__name__}, but takes numbers, not operators."
        )
    return value


def read_reals(value: Any, name: str, *, signed: bool = False) -> np.ndarray:
    """Read finite real numbers of any shape, which may be negative only if ``signed``."""
    without_operators(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError(array.dtype)
        array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, not {shortened(repr(value))}.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; it must be finite.")
    if array.imag.any():
        raise InputError(f"{name} must be real, but is complex.")
    if not signed and (array.real < 0).any():
        raise InputError(f"{name} must not be negative, but holds {array.real.min():g}.")
    return array.real.copy()


def read_times(value: Any, name: str) -> np.ndarray:
    """Read real numbers of any shape and sign, of which some may be +∞."""
    array = np.asarray(without_operators(value, name))
    endless = array == np.inf if array.dtype.kind in "fcO" else np.zeros(array.shape, dtype=bool)
    finite = read_reals(
        np.where(endless, 0, array) if np.any(endless) else value, name, signed=True
    )
    return np.where(endless, np.inf, finite)


def read_real(value: Any, name: str, *, signed: bool = False) -> float:
    """Read one finite real number, which may be negative only if ``signed``."""
    array = read_reals(value, name, signed=signed)
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def read_count(value: Any, name: str, least: int = 0) -> int:
    """Read an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def read_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Read a string that must be one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def fits_single(matrix: np.ndarray) -> bool:
    """Whether the numbers may have been in single precision, which a ``Qobj`` or a list hides."""
    with np.errstate(over="ignore"):
        return bool((matrix.astype(np.complex64) == matrix).all())
