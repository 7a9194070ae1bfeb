"""From a table of angles by basis state to the angles of gates, in O(d log d) for d states.

Every function acts on the last axis. ``walsh`` and ``moebius`` also take rows of symbolic entries.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.sites import qubits_for
from ..sketch import ROUNDING

_Butterfly = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _per_bit(table: np.ndarray, butterfly: _Butterfly) -> np.ndarray:
    """Apply a linear map to each pair of entries that differ in one bit, for each bit in turn."""
    shape = table.shape
    if table.dtype == object:
        # Qiskit takes exponential time over nested sums of parameters, so write each one flat.
        columns = _per_bit(np.eye(shape[-1]), butterfly).T.tolist()
        sums = [
            [sum(v * c for v, c in zip(row, column) if c) for column in columns] for row in table
        ]
        return np.array(sums, dtype=object)
    for bit in range(qubits_for(shape[-1])):
        pairs = table.reshape(-1, 2, 1 << bit)
        table = np.stack(butterfly(pairs[:, 0], pairs[:, 1]), axis=1)
    return table.reshape(shape)


def walsh(table: np.ndarray) -> np.ndarray:
    """The Walsh terms c, for which table[n] = Σ_s c[s]·(−1)^(s·n) with the bitwise product s·n."""
    return _per_bit(table, lambda low, high: ((low + high) / 2, (low - high) / 2))


def moebius(table: np.ndarray) -> np.ndarray:
    """The Möbius transform c, for which table[n] = Σ c[s] over the subsets s of the bits of n."""
    return _per_bit(table, lambda low, high: (low, high - low))


def unwrap(phases: np.ndarray) -> np.ndarray:
    """Phases that equal the given ones modulo 2π, with their Möbius transform within [−π, π).

    A term of that transform that was a multiple of 2π then vanishes, and its gates with it.
    """
    wrapped = (moebius(phases) + np.pi) % (2 * np.pi) - np.pi
    return _per_bit(wrapped, lambda low, high: (low, high + low))


def simplest(table: np.ndarray, care: np.ndarray) -> np.ndarray:
    """The table with its entries outside the mask ``care`` chosen to depend on few bits."""
    index = np.arange(table.shape[-1])
    for bit in reversed(range(qubits_for(len(index)))):
        low, high = index & ~(1 << bit), index | 1 << bit
        both = care[..., low] & care[..., high]
        if (np.abs(table[..., low] - table[..., high])[both] <= ROUNDING).all():
            table = np.where(care[..., high], table[..., high], table[..., low])
            care = care[..., low] | care[..., high]
    return table
