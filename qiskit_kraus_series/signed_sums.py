"""A result as a signed sum of runs, with weights that are known beforehand.

Its weights, its shots and its error bars come from here, whether the runs differ in their count of
steps, in their noise or in their term of a series.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

Run = TypeVar("Run")

_ROUNDS = 60
_CLOSE = 0.01
"""The share of the shots that is not worth another round."""
_TINY = 1e-200
_LARGEST_ERROR_SHARE = 3.0


@dataclass(frozen=True, eq=False)
class SignedSum(Generic[Run]):
    """The ``runs``, each times its one of the ``weights``."""

    runs: tuple[Run, ...]
    weights: np.ndarray

    @classmethod
    def to_zero(cls, runs: Sequence[Run], sizes: Sequence[float]) -> SignedSum[Run]:
        """The polynomial through runs that have some fault at these sizes, at size 0."""
        weights = [
            np.prod([other / (other - size) for other in sizes if other != size]) for size in sizes
        ]
        return cls(tuple(runs), np.array(weights))

    def __iter__(self) -> Iterator[tuple[Run, float]]:
        return zip(self.runs, self.weights.tolist())

    @property
    def total(self) -> float:
        """The sum of absolute weights. Its square multiplies the shots."""
        return float(np.abs(self.weights).sum())

    @property
    def error_shares(self) -> np.ndarray:
        """For each run, the bias that it may have if the sum's is to be 1 at most.

        Light runs may err more, which saves work where that grows as 1 over the error.
        """
        roots = np.sqrt(np.abs(self.weights))
        return np.minimum(1 / (roots * roots.sum()), _LARGEST_ERROR_SHARE)

    def needs(self, independent: bool) -> np.ndarray:
        """For each run, its shots over those of a single run with the same standard error."""
        return needs(self.weights, np.zeros(len(self.runs), dtype=int), independent)


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The weights of a grid of sums over a grid of runs, which are too many to write out."""

    outer: np.ndarray
    inner: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outer) * len(self.inner), self.outer.shape[1] * self.inner.shape[1]

    @property
    def T(self) -> Kronecker:
        return Kronecker(self.outer.T, self.inner.T)

    def __abs__(self) -> Kronecker:
        return Kronecker(abs(self.outer), abs(self.inner))

    def __pow__(self, power: int) -> Kronecker:
        return Kronecker(self.outer**power, self.inner**power)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        # By (outer sum, inner run, column).
        partial = self.outer @ values.reshape(self.outer.shape[1], -1)
        partial = partial.reshape(len(self.outer), self.inner.shape[1], -1)
        return (self.inner @ partial).reshape(self.shape[0], *values.shape[1:])


Weights: TypeAlias = np.ndarray | sparse.csr_array | Kronecker
"""Real, by (sum, run)."""


def needs(weights: np.ndarray, sums: np.ndarray, independent: bool) -> np.ndarray:
    """The fewest shots for each run that give every sum the standard error of one shot.

    Run k has ``weights[k]`` in the sum numbered ``sums[k]``. Independent errors ε need
    Σ w²ε² ≤ 1, and errors that may be equal need Σ |w|ε ≤ 1.
    """
    if independent:
        sizes = np.abs(weights)
        return sizes * np.bincount(sums, sizes)[sums]
    shares = np.abs(weights) ** (2 / 3)
    return shares * np.bincount(sums, shares)[sums] ** 2


def variances(
    weights: np.ndarray, errors: np.ndarray, sums: np.ndarray, sources: np.ndarray, count: int
) -> np.ndarray:
    """Bounds on the variances of ``count`` sums by (sum, value), from ``errors[run, value]``.

    The errors of runs with the same number in ``sources`` may be correlated in any way.
    """
    pairs, pair_of = np.unique(np.column_stack([sums, sources]), axis=0, return_inverse=True)
    spreads = np.zeros((len(pairs), errors.shape[1]))
    np.add.at(spreads, pair_of.ravel(), np.abs(weights)[:, None] * errors)
    found = np.zeros((count, errors.shape[1]))
    np.add.at(found, pairs[:, 0], spreads**2)
    return found


def shared_needs(weights: Weights, independent: bool) -> np.ndarray:
    """The fewest shots for each run that give every sum the standard error of one shot.

    Unlike in :func:`needs`, a run may serve many sums: these are ``weights[sum, run]``. The sums
    that bind are found by raising a multiplier on each that misses, which converges monotonically.
    """
    power = 2 if independent else 1
    sizes = abs(weights) ** power
    multipliers = np.ones(sizes.shape[0])
    for _ in range(_ROUNDS):
        found = np.maximum(sizes.T @ multipliers, _TINY) ** (2 / (2 + power))
        variances = (sizes @ found ** (-power / 2)) ** (2 / power)
        if abs(variances.max() - 1) < _CLOSE:
            break
        multipliers = multipliers * variances ** (1 + power / 2)
    return found * variances.max()


def magnification(weights: Weights) -> float:
    """The most that a sum can be off by, if each run is off by 1."""
    return float((abs(weights) @ np.ones(weights.shape[1])).max(initial=0))
