"""Checks of plain numbers given as arguments."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from ..exceptions import InputError

EPS = float(np.finfo(float).eps)
SINGLE = float(np.finfo(np.float32).eps)


def read_reals(value: Any, name: str, *, signed: bool = False) -> np.ndarray:
    """Finite real numbers of any shape, which may be negative only if ``signed``."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError(array.dtype)
        array = array.astype(complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, not {value!r:.60}.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; it must be finite.")
    if array.imag.any():
        raise InputError(f"{name} must be real, but is complex.")
    if not signed and (array.real < 0).any():
        raise InputError(f"{name} must not be negative, but holds {array.real.min():g}.")
    return array.real.copy()


def read_times(value: Any, name: str) -> np.ndarray:
    """Real numbers of any shape, of which some may be +∞."""
    array = np.asarray(value)
    endless = array == np.inf if array.dtype.kind in "fcO" else np.zeros(array.shape, dtype=bool)
    finite = read_reals(
        np.where(endless, 0, array) if np.any(endless) else value, name, signed=True
    )
    return np.where(endless, np.inf, finite)


def read_real(value: Any, name: str, *, signed: bool = False) -> float:
    """One finite real number."""
    array = read_reals(value, name, signed=signed)
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array)


def read_count(value: Any, name: str, least: int = 0) -> int:
    """An integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def read_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def fits_single(matrix: np.ndarray) -> bool:
    """Whether it may have been in single precision, which a ``Qobj`` or a list does not keep."""
    with np.errstate(over="ignore"):
        return bool((matrix.astype(np.complex64) == matrix).all())
