"""Operators that are given as a function of time that returns a matrix.

Such a function shows no fixed terms. So each entry of its matrix becomes a term of its own, with an
``Entry`` as the coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...exceptions import InputError, NotFinite
from ..forms import as_entries
from ..numbers import EPS, find_pauli_form
from ..reading import GivenOperator, is_operator_object, is_qobj, read_operator
from .grids import grids_of

_TRIAL_TIMES = (
    *map(float, range(11)),
    *(digit * 10.0**power for power in (-1, 1, 2, 3, -3, -6, -9) for digit in (1.5, 5)),
    -1.0,
)
"""Times at which a function is tried for its size, spread widely since the units are unknown."""
_KEPT_TIMES = 2**13
_KEPT_NUMBERS = 2**18
"""The cache of one function is emptied once it passes both ``_KEPT_TIMES`` and this many entries.
"""


def trial_values(function: Any) -> Iterator[tuple[float, Any]]:
    """Yield some times and values, to tell what a function returns before a run's times are known.

    The function need not be defined at any of them.
    """
    for time in (*(grid.first for grid in grids_of(function)), *_TRIAL_TIMES):
        value = None
        with suppress(Exception), np.errstate(all="ignore"):
            value = function(time)
        if value is not None:
            yield time, value


def returns_operator(function: Any) -> bool:
    """Whether a function of time returns an operator, as opposed to a coefficient."""
    for _, value in trial_values(function):
        if find_pauli_form(value) is not None:
            return True
        if isinstance(value, (list, tuple)):
            return all(isinstance(row, (list, tuple, np.ndarray)) for row in value)
        return is_operator_object(value) or np.ndim(value) == 2
    return False


def trial_reading(function: Any, name: str) -> GivenOperator | None:
    """Read the function's first finite operator at the trial times, or return ``None``."""
    for time, value in trial_values(function):
        # A function such as 1/t is singular at some times, which the run need not reach.
        with suppress(NotFinite):
            return read_operator(value, f"{name} at t = {time:g}")
    return None


class OperatorFunction:
    """A user's function of time that returns an operator on ``dim`` levels.

    Its matrices are cached during a run, so that all their entries share one call of the function.
    """

    _current_run = object()

    @classmethod
    def begin_run(cls) -> None:
        """Outdate every cached matrix, since a function may read variables that have changed."""
        cls._current_run = object()

    def __init__(self, function: Any, name: str, dim: int) -> None:
        self.function = function
        self.name = name
        self.dim = dim
        self._run: object = None
        self._known: dict[float, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatorFunction, (self.function, self.name, self.dim)

    def matrix(self, time: float) -> np.ndarray:
        """The dense matrix at this time."""
        is_full = len(self._known) > max(_KEPT_TIMES, _KEPT_NUMBERS // self.dim**2)
        if is_full or self._run is not self._current_run:
            self._known = {}
            self._run = self._current_run
        # Another thread may begin a run meanwhile, and must not inherit this value.
        known = self._known
        if time not in known:
            known[time] = self._read(time)
        return known[time]

    def _read(self, time: float) -> np.ndarray:
        """Call the user's function, and check that it gives an operator of the right size."""
        value = self.function(time)
        # This runs many thousands of times, so the usual values skip the general reader.
        plain = value.full() if is_qobj(value) and getattr(value, "isoper", False) else value
        if _is_plain(plain, self.dim):
            return plain.astype(complex)
        name = f"{self.name} at t = {time:g}"
        reading = read_operator(value, name)
        if reading.dim != self.dim:
            raise InputError(f"{name} is {reading.describe()}, but must have {self.dim} levels.")
        matrix = as_entries(reading.form).dense()
        if reading.eps == EPS:
            return matrix
        if self.name.startswith("hamiltonian"):
            matrix = _without_skew_rounding(matrix, reading.eps)
        # The type tells the integrator how smooth the values can be.
        return matrix.astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Entry:
    """One entry of an ``OperatorFunction``'s matrix, as a function of time."""

    operator: OperatorFunction
    row: int
    col: int

    @property
    def inner_functions(self) -> list[Any]:
        """The functions behind this one, in which ``grids_of`` looks for samples."""
        return [self.operator.function]

    def __call__(self, time: float) -> complex:
        return self.operator.matrix(time)[self.row, self.col]


def _is_plain(value: Any, dim: int) -> bool:
    """Whether the value is a finite array of this size in double precision."""
    if type(value) is not np.ndarray or value.shape != (dim, dim):
        return False
    return value.dtype in (float, complex) and bool(np.isfinite(value).all())


def _without_skew_rounding(matrix: np.ndarray, eps: float) -> np.ndarray:
    """The matrix made Hermitian, if it misses that only by the rounding of its precision."""
    if np.abs(matrix - matrix.conj().T).max() > 16 * eps * np.abs(matrix).max():
        return matrix
    return (matrix + matrix.conj().T) / 2
