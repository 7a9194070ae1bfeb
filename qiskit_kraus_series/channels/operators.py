"""Families of Kraus operators, as arrays indexed by (term, time, ...)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError


class SeriesTooLong(KrausSeriesError):
    """A closed form needs too many terms or digits; another route may still work."""


@dataclass(frozen=True, eq=False)
class Ladders:
    """Operators that take |n⟩ to ``values[term, time, n]``·exp(-iEt)·|``targets[n]``⟩.

    ``targets`` is -1 where no term has an entry. ``energies`` are indexed by the target; kept
    apart from the values, they stay exact at any time and show how few gates they need. In a
    block that varies there are several rows of them, and ``clock[time, row]`` stands for t.
    ``sign`` is that of the terms' weights.
    """

    targets: np.ndarray
    values: np.ndarray
    energies: np.ndarray
    clock: np.ndarray | None = None
    sign: int = 1

    def ticks(self, times: np.ndarray) -> np.ndarray:
        return times[:, None] if self.clock is None else self.clock

    @cached_property
    def weights(self) -> np.ndarray:
        """Squared operator norms, by (term, time)."""
        return np.abs(self.values).max(axis=-1) ** 2

    def kept(self) -> np.ndarray:
        """The diagonal of Σ K†K, by time."""
        return (np.abs(self.values) ** 2).sum(axis=0)

    def dense(self, times: np.ndarray) -> Dense:
        dim = len(self.targets)
        limits.check_table(
            2.0 * self.values.size * dim, "The dense Kraus operators", times=len(times)
        )
        (sources,) = np.nonzero(self.targets >= 0)
        rows = self.targets[sources]
        matrices = np.zeros((*self.values.shape, dim), dtype=complex)
        phases = np.exp(-1j * self.ticks(times) @ np.atleast_2d(self.energies)[:, rows])
        matrices[..., rows, sources] = self.values[..., sources] * phases
        return Dense(matrices, self.sign)


@dataclass(frozen=True, eq=False)
class Dense:
    """Dense operators ``values[term, time]``, and the sign of their weights."""

    values: np.ndarray
    sign: int = 1

    @cached_property
    def weights(self) -> np.ndarray:
        """Squared operator norms, by (term, time)."""
        return np.linalg.norm(self.values, 2, axis=(-2, -1)) ** 2

    def kept(self) -> np.ndarray:
        """Σ K†K, by time."""
        stacked = np.concatenate(self.values, axis=-2)
        return stacked.conj().swapaxes(-1, -2) @ stacked

    def dense(self, times: np.ndarray) -> Dense:
        return self


Family = Ladders | Dense


def keep_only(family: Family, keep: np.ndarray) -> Family:
    """Zero the (term, time) pairs outside ``keep``, and remove the terms that are left empty."""
    if keep.all():
        return family
    used = keep.any(axis=1)
    values = family.values[used]
    values[~keep[used]] = 0
    return replace(family, values=values)


def as_one_dense(families: list[Family], times: np.ndarray) -> Dense:
    return Dense(np.concatenate([family.dense(times).values for family in families]))
