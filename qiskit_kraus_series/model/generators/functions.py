"""Reading a Liouvillian that is a function of time as a whole, and so shows no fixed terms.

The eigenvectors of its matrix of rates would turn abruptly where two rates cross. So the jumps are
fixed instead, one for each real number in that matrix. Their rates are linear in the generator, and
may have either sign.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..numbers import EPS
from ..varying.coefficients import of_time_alone
from ..varying.reading import read_sum
from .constant import (
    Superoperator,
    SystemArguments,
    checked,
    negative_rate,
    read_superoperator,
    separate,
)

_MOST_LEVELS = 5
"""The levels of such a generator. Its fixed jumps number d⁴, which is about 600 at this limit."""
_CACHED_TABLES = 64
"""The cache of tables is emptied past this size. It serves a generator that is idle at times."""


def read_function(function: Any, allow_negative_rates: bool) -> SystemArguments:
    """Write a function of time that returns a generator as fixed operators with coefficients."""
    table = _Table(of_time_alone(function, "superoperator"), allow_negative_rates)
    first = table.example()
    if first.dim > _MOST_LEVELS:
        raise InputError(
            f"superoperator is a function of t on {first.dim} levels; the limit for that is "
            f"{_MOST_LEVELS}. Write it in the list form [L0, [L1, f], ...]."
        )
    units = np.eye(first.dim**2).reshape(-1, first.dim, first.dim)
    hamiltonian, jumps, rates = [], [], []
    # Read as an operator, the table is computed once for each time and not once for each entry.
    for number, (_, _, entry) in enumerate(read_sum(table, "hamiltonian")):
        row, col = divmod(number, len(units))
        if col == 0:
            continue
        if row == 0:
            hamiltonian.append([units[col], entry.value])
            continue
        if row == col:
            jumps.append(units[row])
        elif row < col:
            jumps.append(units[row] + units[col])
        else:
            jumps.append(units[row] - 1j * units[col])
        rates.append(entry.value)
    return SystemArguments(hamiltonian, jumps, rates, first.dims or (first.dim,), True)


@dataclass(frozen=True)
class _Table:
    """A function of time that gives all the coefficients of a generator as one d² by d² table.

    Row 0 holds the entries of H. With E_k for the matrix whose k-th entry is 1, the entry [j, k] is
    the rate of the jump E_j if j = k, of E_j + E_k if j < k, and of E_j - iE_k if j > k.
    """

    function: Any
    allow_negative_rates: bool
    # By value and not by time, since a function may give something else in the next run.
    _known: dict[tuple[bytes, float], np.ndarray] = field(default_factory=dict, compare=False)

    @property
    def inner_functions(self) -> list[Any]:
        """The functions behind this one, in which ``grids_of`` looks for samples."""
        return [self.function]

    def superoperator(self, time: float) -> Superoperator:
        try:
            value = self.function(time)
        except Exception as error:
            raise InputError(f"superoperator raised {error!r} at t = {time:g}.") from error
        return read_superoperator(value, f"superoperator at t = {time:g}")

    def example(self) -> Superoperator:
        """The generator at some time, which shows its size. It need not be defined at t = 0."""
        for time in (0.0, 1.0, 10.0):
            with suppress(InputError), np.errstate(all="ignore"):
                return self.superoperator(time)
        return self.superoperator(0.0)

    def __call__(self, time: float) -> np.ndarray:
        # The search for pulses asks an idle function for many thousands of values. They are all
        # the same, once the far tails of any pulse are cut off.
        given = self.superoperator(time)
        parts = np.ascontiguousarray(given.choi).view(float)
        sizes = np.abs(parts)
        parts = np.where(sizes > EPS**2 * sizes.max(), parts, 0.0)
        key = parts.tobytes(), given.eps
        table = self._known.get(key)
        if table is None:
            table = self._table(given._replace(choi=parts.view(complex)), f" at t = {time:g}")
            if len(self._known) > _CACHED_TABLES:
                self._known.clear()
            self._known[key] = table
        return table

    def _table(self, given: Superoperator, where: str) -> np.ndarray:
        """Check one generator, and lay out its H and its rates as the class describes."""
        given = checked(given, where)
        hamiltonian, rates, noise = separate(given, 0)
        if not self.allow_negative_rates:
            least = np.linalg.eigvalsh(rates)[0]
            if least < -given.dim * (given.worst_rounding + abs(given.floor)):
                raise negative_rate(least, where)
        # A rate that is all rounding would never look smooth to the integrator.
        residue = 16 * given.eps * np.abs(rates).max()
        real = np.where(np.abs(rates.real) > 2 * noise.real + residue, rates.real, 0)
        imag = np.where(np.abs(rates.imag) > 2 * noise.imag + residue, rates.imag, 0)
        crossed = np.triu(real, 1) + np.tril(imag, -1)
        own = real.diagonal() - crossed.sum(axis=0) - crossed.sum(axis=1)
        table = crossed + np.diag(np.where(np.abs(own) > residue, own, 0)) + 0j
        table[0] = hamiltonian.ravel()
        return table
