"""Matrix arithmetic in as many digits as a stiff exponential needs.

A number is an array of limbs, Σ limbs[k]·2^(-20k), whose limbs are small integers held in
floating point. Their products are exact, so BLAS does the work.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

LIMB_BITS = 20
"""The bits in one limb. A product of two takes 40 of a double's 53, which leaves 13 for their
sum."""
_BASE = 2.0**LIMB_BITS


def split(values: np.ndarray, num_limbs: int) -> np.ndarray:
    """The limbs of complex values of order 1 or less."""
    limbs = np.empty((num_limbs, *values.shape), dtype=complex)
    for limb in limbs:
        limb[...] = np.round(values)
        values = (values - limb) * _BASE
    return limbs


def join(limbs: np.ndarray) -> np.ndarray:
    """The values of these limbs, in double precision."""
    return np.tensordot(_BASE ** -np.arange(len(limbs)), limbs, axes=1)


def carry(limbs: np.ndarray) -> np.ndarray:
    """Make every limb small again, in place."""
    for k in range(len(limbs) - 1, 0, -1):
        excess = np.round(limbs[k] / _BASE)
        limbs[k] -= excess * _BASE
        limbs[k - 1] += excess
    return limbs


def product(
    first: np.ndarray, second: np.ndarray, times: Callable[..., np.ndarray] = np.matmul
) -> np.ndarray:
    """The limbs of the matrix product, or of another bilinear operation ``times``."""
    sums = [sum(times(first[i], second[k - i]) for i in range(k + 1)) for k in range(len(first))]
    return carry(np.array(sums))


def half(limbs: np.ndarray) -> np.ndarray:
    """The limbs of half the value."""
    shifted = np.zeros_like(limbs)
    shifted[1:] = limbs[:-1] * (_BASE / 2)
    return carry(shifted)
