"""Dense states and observables, which hold a number for every Pauli string on a few qubits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from .transfer import PAULI_MATRICES

_MOST_ROWS = 256
"""The rows of one matrix product. In larger ones BLAS starts threads, which stall when busy."""


class PauliTensor(NamedTuple):
    """A state or an observable as ``array[..., string]``, whose leading axes are a batch.

    ``qubits`` names the digits of the strings, from the lowest. Applying a matrix may change their
    order, which saves moving the entries back each time.
    """

    array: np.ndarray
    qubits: tuple[int, ...] = ()

    def extended(self, qubits: Sequence[int], vector: np.ndarray) -> PauliTensor:
        """Return the tensor product with ``vector[string]`` on further qubits."""
        array = vector.astype(self.array.dtype, copy=False)[:, None] * self.array[..., None, :]
        return PauliTensor(array.reshape(*array.shape[:-2], -1), (*self.qubits, *qubits))

    def applied(self, matrices: np.ndarray, qubits: tuple[int, ...]) -> PauliTensor:
        """Return the tensor after ``matrices[..., string after, string before]`` on some qubits.

        The leading axes broadcast against the batch. For an observable, pass the transposes.
        """
        order, first, permutation = _gathered(self.qubits, qubits)
        if permutation is not None:
            matrices = matrices.take(permutation, -1).take(permutation, -2)
        array, dim = self.in_order(order), matrices.shape[-1]
        batch, size = array.shape[:-1], array.shape[-1]
        if matrices.ndim > 2:
            matrices = matrices[..., None, :, :]
        if first:
            array = matrices @ array.reshape(*batch, -1, dim, 4**first)
        else:
            rows = min(size // dim, _MOST_ROWS)
            array = array.reshape(*batch, -1, rows, dim) @ np.ascontiguousarray(matrices.mT)
        return PauliTensor(array.reshape(*array.shape[:-3], size), order)

    def contracted(self, qubit: int, vectors: np.ndarray) -> PauliTensor:
        """Return the tensor without a qubit, whose letters are weighed by ``vectors[..., letter]``.

        This reads one qubit of an observable in a state, or one qubit of a state by an observable.
        """
        position, batch = self.qubits.index(qubit), self.array.shape[:-1]
        vectors = vectors.astype(self.array.dtype, copy=False)
        if position:
            array = vectors[..., None, None, :] @ self.array.reshape(*batch, -1, 4, 4**position)
        else:
            array = self.array.reshape(*batch, -1, 4) @ vectors[..., None]
        others = self.qubits[:position] + self.qubits[position + 1 :]
        return PauliTensor(array.reshape(*batch, -1), others)

    def restricted(self, qubits: Sequence[int]) -> PauliTensor:
        """Return the strings that act only on these qubits. For a state it is a partial trace."""
        batch = self.array.shape[:-1]
        index = (slice(None) if qubit in qubits else 0 for qubit in reversed(self.qubits))
        array = self.array.reshape(*batch, *[4] * len(self.qubits))[(..., *index)]
        return PauliTensor(array.reshape(*batch, -1), tuple(q for q in self.qubits if q in qubits))

    def in_order(self, qubits: tuple[int, ...]) -> np.ndarray:
        """Return the array by (..., string), with the digits in the order of ``qubits``."""
        if qubits == self.qubits:
            return self.array
        digits = self.array.reshape(-1, *[4] * len(qubits))
        return digits.transpose(_axes(self.qubits, qubits)).reshape(self.array.shape)


def operator_matrices(observables: np.ndarray) -> np.ndarray:
    """Return the matrices of ``observables[..., string]``, by (..., row, column)."""
    size = observables.shape[-1].bit_length() // 2
    tensor = observables.reshape(-1, *[4] * size)
    for _ in range(size):
        tensor = np.tensordot(tensor, PAULI_MATRICES, (1, 0))
    rows, columns = range(1, 1 + 2 * size, 2), range(2, 1 + 2 * size, 2)
    return tensor.transpose(0, *rows, *columns).reshape(*observables.shape[:-1], 2**size, -1)


@lru_cache(maxsize=4096)
def _gathered(
    order: tuple[int, ...], qubits: tuple[int, ...]
) -> tuple[tuple[int, ...], int, np.ndarray | None]:
    """Plan how a matrix on ``qubits`` meets a tensor whose digits are in this ``order``.

    Returns a new order in which those qubits are adjacent, the position of the lowest of them, and
    the permutation, if any, that renumbers the matrix to match. Adjacent qubits are not moved.
    """
    own = tuple(qubit for qubit in order if qubit in qubits)
    end = order.index(own[-1]) + 1
    lower = tuple(qubit for qubit in order[:end] if qubit not in qubits)
    permutation = None if own == qubits else _renumbering(tuple(map(qubits.index, own)))
    return lower + own + order[end:], len(lower), permutation


@cache
def _renumbering(positions: tuple[int, ...]) -> np.ndarray:
    """Return the old number of each string, once its digits are taken from these positions."""
    size = len(positions)
    return PauliTensor(np.arange(4**size), tuple(range(size))).in_order(positions)


@lru_cache(maxsize=4096)
def _axes(old: tuple[int, ...], new: tuple[int, ...]) -> tuple[int, ...]:
    """Return the transposition of ``array[batch, *digits]`` from one order to another."""
    return 0, *(len(old) - old.index(qubit) for qubit in reversed(new))
