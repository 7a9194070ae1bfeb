"""A narrow circuit with and without noise, followed in full."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .channels import Channel
from .gates import ZERO
from .words import Column


class Whole:
    """The Pauli components at the circuit's end, for each row of its channels."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        count = len(channels[0].matrices) if channels else 1
        # By (row, ideal or noisy), and then by the letter of each qubit in ``order``.
        state, order = np.ones((count, 2), dtype=np.float32), list[int]()
        for qubits, matrices in channels:
            for qubit in qubits:
                if qubit not in order:
                    state = state[..., None] * ZERO.astype(np.float32)
                    order.append(qubit)
            state = apply(matrices, state, [2 + order.index(qubit) for qubit in qubits], 2)
            order = [*qubits, *(qubit for qubit in order if qubit not in qubits)]
        self._state = state.reshape(count, 2, -1)
        self._strides = {qubit: 4**place for place, qubit in enumerate(reversed(order))}

    def read(self, column: Column) -> np.ndarray:
        """By (row, ideal or noisy)."""
        total = np.zeros(self._state.shape[:2])
        for product in column:
            places, coefficients = np.zeros(1, dtype=int), np.ones(1)
            for factor in product:
                strides = np.array([self._strides[qubit] for qubit in factor.qubits], dtype=int)
                places = np.add.outer(places, factor.letters @ strides).ravel()
                coefficients = np.outer(coefficients, factor.coefficients).ravel()
            total += self._state[..., places] @ coefficients
        return total


def apply(matrices: np.ndarray, tensor: np.ndarray, axes: list[int], kept: int) -> np.ndarray:
    """The product on these axes, whose results come first after the ``kept`` leading ones."""
    others = [axis for axis in range(kept, tensor.ndim) if axis not in axes]
    leading = tensor.shape[:kept]
    moved = tensor.transpose(*range(kept), *axes, *others).reshape(*leading, 4 ** len(axes), -1)
    results = matrices.shape[-2].bit_length() // 2
    return (matrices @ moved).reshape(*leading, *(4,) * (results + len(others)))
