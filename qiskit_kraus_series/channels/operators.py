"""Families of Kraus operators: terms of one shape and sign, as arrays by (term, time, ...)."""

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
    """Ladder operators, which take |n⟩ to ``values[term, time, n]``·exp(-iEt)·|``targets[n]``⟩.

    Attributes:
        targets: The level to which each level goes, or -1 where no term has an entry.
        values: The entries without their phase from the energies.
        energies: E by target level. Kept apart from the values, the phases stay exact at any time
            and show how few gates they need. Under a drive there is a row for each of its terms.
        clock: Under a drive, what stands for t, by (time, row of the energies).
        sign: The sign of the terms' weights.
    """

    targets: np.ndarray
    values: np.ndarray
    energies: np.ndarray
    clock: np.ndarray | None = None
    sign: int = 1

    def ticks(self, times: np.ndarray) -> np.ndarray:
        """What multiplies the energies in the phases, by (time, row of the energies)."""
        return times[:, None] if self.clock is None else self.clock

    @cached_property
    def weights(self) -> np.ndarray:
        """Squared operator norms, by (term, time)."""
        return np.abs(self.values).max(axis=-1) ** 2

    def kept(self) -> np.ndarray:
        """The diagonal of Σ K†K, by (time, level): the probability that these terms keep."""
        return (np.abs(self.values) ** 2).sum(axis=0)

    def dense(self, times: np.ndarray) -> Dense:
        """The operators as matrices at these times, with their phases."""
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
    """Kraus operators as matrices ``values[term, time, row, column]``, and their weights' sign."""

    values: np.ndarray
    sign: int = 1

    @cached_property
    def weights(self) -> np.ndarray:
        """Squared operator norms, by (term, time)."""
        return np.linalg.norm(self.values, 2, axis=(-2, -1)) ** 2

    def kept(self) -> np.ndarray:
        """Σ K†K, by (time, row, column)."""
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
    """The terms of all these families, which must have positive weights, as one dense family."""
    return Dense(np.concatenate([family.dense(times).values for family in families]))
