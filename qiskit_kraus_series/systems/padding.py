"""Where the levels of a system sit among the basis states of its qubits."""

from __future__ import annotations

import numpy as np

from .forms import Entries


def qubits_for(dim: int) -> int:
    """The qubits that hold ``dim`` levels."""
    return (dim - 1).bit_length()


def total_qubits(dims: tuple[int, ...]) -> int:
    return sum(map(qubits_for, dims))


def padded_levels(dims: tuple[int, ...]) -> np.ndarray:
    """The basis state of each level, with every subsystem padded to its own qubits."""
    levels = np.zeros(1, dtype=np.int64)
    for dim in dims:
        levels = ((levels[:, None] << qubits_for(dim)) + np.arange(dim)).ravel()
    return levels


def pad(operator: Entries, dims: tuple[int, ...]) -> Entries:
    """The operator on the qubits, zero on the unused basis states."""
    levels = padded_levels(dims)
    dim = 2 ** total_qubits(dims)
    return Entries(dim, levels[operator.rows], levels[operator.cols], operator.values)
