"""Pauli transfer matrices, indexed by (string after, string before)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import isqrt

import numpy as np

from ..channels.truncation import NEGLIGIBLE
from ..model.observables import PAULIS

LETTERS = "IXYZ"
PAULI_MATRICES = np.array([np.eye(2), *(PAULIS[letter] for letter in LETTERS[1:])])
IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
"""The Pauli components of the identity on one qubit, and of its fully mixed state."""
ZERO_STATE = np.array([1.0, 0.0, 0.0, 1.0])
"""The expectation values of I, X, Y and Z in the state |0⟩."""


def from_superoperator(superoperator: np.ndarray) -> np.ndarray:
    """Return the transfer matrix of a map on density matrices that are flattened row by row.

    The result is complex. It is real but for rounding if the map preserves Hermiticity.
    """
    dim = isqrt(superoperator.shape[-1])
    strings = _string_matrices(dim)
    return strings.conj() @ superoperator @ strings.T / dim


def to_superoperator(transfer: np.ndarray) -> np.ndarray:
    """Return the map on flattened density matrices that has this transfer matrix."""
    dim = isqrt(transfer.shape[-1])
    strings = _string_matrices(dim)
    return strings.T @ transfer @ strings.conj() / dim


def from_kraus(kraus: np.ndarray) -> np.ndarray:
    """Return the real transfer matrix of ``kraus[operator, row, column]``.

    A gate is a channel with one operator.
    """
    count, dim, _ = kraus.shape
    vectors = kraus.reshape(count, -1)
    # By (row after, row before, column after, column before).
    entries = (vectors.T @ vectors.conj()).reshape((dim,) * 4)
    matrix = from_superoperator(entries.swapaxes(1, 2).reshape(dim**2, -1)).real
    return np.where(np.abs(matrix) > NEGLIGIBLE, matrix, 0.0)


def product_vector(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the tensor product of one ``factor[..., letter]`` for each qubit, by (..., string)."""
    product = factors[0]
    for factor in factors[1:]:
        product = (factor[..., None] * product[..., None, :]).reshape(*factor.shape[:-1], -1)
    return product


def reduced_state(state: np.ndarray, position: int) -> np.ndarray:
    """Return the state of the qubit at ``position`` in ``state[..., string]``, by (..., letter)."""
    return state[..., : 4 ** (position + 1) : 4**position]


@cache
def _string_matrices(dim: int) -> np.ndarray:
    """Return the matrices of all Pauli strings of this dimension, by (string, entry)."""
    strings = np.ones((1, 1, 1))
    while strings.shape[-1] < dim:
        side = 2 * strings.shape[-1]
        strings = np.einsum("pab,qcd->pqacbd", PAULI_MATRICES, strings).reshape(-1, side, side)
    return strings.reshape(dim**2, -1)
