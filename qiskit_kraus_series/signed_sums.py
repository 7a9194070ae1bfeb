"""The weights, shots and error bars of a signed sum of runs, whose weights are known beforehand.

The runs may differ in their number of Trotter steps (Richardson extrapolation), in their noise
(zero-noise extrapolation), in their time (interpolation) or in their term of a Kraus series.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

RunT = TypeVar("RunT")

_MAX_ITERATIONS = 60
"""Stopping earlier never misses the precision, but spends more shots than needed."""
_TOLERANCE = 0.01
"""The iteration stops once the largest variance is within this fraction of its target."""
_TINY = 1e-200
"""A floor that keeps a run without weight from dividing by zero."""
_LARGEST_ERROR_SHARE = 3.0
"""A run of small weight may err at most this many times as much as the sum may."""


@dataclass(frozen=True, eq=False)
class SignedSum(Generic[RunT]):
    """A linear combination of ``runs``, with one real weight for each."""

    runs: tuple[RunT, ...]
    weights: np.ndarray

    @classmethod
    def to_zero(cls, runs: Sequence[RunT], sizes: Sequence[float]) -> SignedSum[RunT]:
        """Return the Richardson extrapolation to size 0 of runs whose error has the given sizes.

        The weights evaluate at 0 the polynomial through the points (size, value).
        """
        weights = [
            np.prod([other / (other - size) for other in sizes if other != size]) for size in sizes
        ]
        return cls(tuple(runs), np.array(weights))

    def __iter__(self) -> Iterator[tuple[RunT, float]]:
        return zip(self.runs, self.weights.tolist())

    @property
    def total(self) -> float:
        """The sum of absolute weights. Its square multiplies the shots."""
        return float(np.abs(self.weights).sum())

    @property
    def error_shares(self) -> np.ndarray:
        """The bias allowed to each run, in units of the bias allowed to the sum.

        Runs of small weight may err more, which saves work where that grows as 1 over the error.
        """
        roots = np.sqrt(np.abs(self.weights))
        return np.minimum(1 / (roots * roots.sum()), _LARGEST_ERROR_SHARE)

    def needs(self, independent: bool) -> np.ndarray:
        """Return each run's shots, relative to a single run with the sum's standard error."""
        return needs(self.weights, np.zeros(len(self.runs), dtype=int), independent)


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The Kronecker product of two matrices of weights, applied without writing it out."""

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
"""A real matrix by (sum, run)."""


def needs(weights: np.ndarray, sums: np.ndarray, independent: bool) -> np.ndarray:
    """Return the fewest shots for each run that give every sum the standard error of one shot.

    Run k has ``weights[k]`` in the sum numbered ``sums[k]``. With weights w and standard errors ε,
    independent runs need Σ w²ε² ≤ 1, and runs that may be fully correlated need Σ |w|ε ≤ 1.
    """
    if independent:
        sizes = np.abs(weights)
        return sizes * np.bincount(sums, sizes)[sums]
    shares = np.abs(weights) ** (2 / 3)
    return shares * np.bincount(sums, shares)[sums] ** 2


def variances(
    weights: np.ndarray, errors: np.ndarray, sums: np.ndarray, sources: np.ndarray, count: int
) -> np.ndarray:
    """Bound the variances of ``count`` sums by (sum, value), given ``errors[run, value]``.

    Run k has ``weights[k]`` in the sum numbered ``sums[k]``. The errors of runs with the same
    number in ``sources`` may be correlated in any way, and others are independent.
    """
    pairs, pair_of = np.unique(np.column_stack([sums, sources]), axis=0, return_inverse=True)
    spreads = np.zeros((len(pairs), errors.shape[1]))
    np.add.at(spreads, pair_of.ravel(), np.abs(weights)[:, None] * errors)
    found = np.zeros((count, errors.shape[1]))
    np.add.at(found, pairs[:, 0], spreads**2)
    return found


def shared_needs(weights: Weights, independent: bool) -> np.ndarray:
    """Return the fewest shots for each run that give every sum the standard error of one shot.

    Unlike in :func:`needs`, a run may serve many sums, with ``weights[sum, run]``. Each sum has a
    Lagrange multiplier, which is raised for as long as that sum misses its precision.
    """
    power = 2 if independent else 1
    sizes = abs(weights) ** power
    multipliers = np.ones(sizes.shape[0])
    for _ in range(_MAX_ITERATIONS):
        found = np.maximum(sizes.T @ multipliers, _TINY) ** (2 / (2 + power))
        variances = (sizes @ found ** (-power / 2)) ** (2 / power)
        if abs(variances.max() - 1) < _TOLERANCE:
            break
        multipliers = multipliers * variances ** (1 + power / 2)
    return found * variances.max()


def magnification(weights: Weights) -> float:
    """Return the largest error of any sum, if each run is off by at most 1."""
    return float((abs(weights) @ np.ones(weights.shape[1])).max(initial=0))
