"""One observable taken backward through a wide circuit, without and with noise.

It is held densely on a *window* of the few qubits where most of it lies. A qubit that must leave
the window is read in its mean field: the state that it would have if all correlations were
discarded after every channel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...pauli.tensors import PauliTensor
from ...pauli.transfer import IDENTITY, ZERO_STATE, product_vector, reduced_state
from .channels import Channel
from .observables import PauliFactor, Product

_WIDEST_FACTOR = 8
"""A factor on more qubits fits no window, and counts as wholly lost."""
_NEGLIGIBLE = 1e-4
"""The share of the squared norm below which a qubit leaves the window at once."""


class WindowedValue(NamedTuple):
    """The ideal and the noisy value, the share that left the window, and the channels crossed."""

    values: np.ndarray
    lost: float
    operations: int


class WindowedPropagator:
    """The channels of one row and their mean field, ready to take observables backward."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = [Channel(qubits, matrices[0]) for qubits, matrices in channels]
        # For each qubit, its mean field by (ideal or noisy, letter) before and after each channel.
        self._fields: dict[int, list[np.ndarray]] = {}
        start = np.array([ZERO_STATE, ZERO_STATE], dtype=np.float32)
        for qubits, matrices in self._channels:
            before = product_vector([self._fields.setdefault(q, [start])[-1] for q in qubits])
            after = (matrices @ before[..., None])[..., 0]
            for position, qubit in enumerate(qubits):
                self._fields[qubit].append(reduced_state(after, position))

    def mean_field(self, product: Product) -> float:
        """Return a product's value in the ideal mean field, as a first guess."""
        value = 1.0
        for qubits, letters, coefficients, _ in product:
            fields = np.reshape([self._fields[qubit][-1][0] for qubit in qubits], (-1, 4))
            value *= fields[np.arange(len(qubits)), letters].prod(axis=1) @ coefficients
        return value

    def exposures(self, products: Sequence[Product]) -> np.ndarray:
        """Return the share of each product that noise would take, whatever the state.

        Each qubit has a chance of holding each letter, and the channels mix those chances.
        """
        chances = {qubit: np.tile([1.0, 0, 0, 0], (len(products), 1)) for qubit in self._fields}
        for number, product in enumerate(products):
            for qubits, letters, coefficients, _ in product:
                squares = coefficients**2 + 1e-300
                for qubit, own in zip(qubits, letters.T):
                    chances[qubit][number] = np.bincount(own, squares / squares.sum(), 4)
        total = np.zeros(len(products))
        for qubits, (ideal, noisy) in reversed(self._channels):
            after = product_vector([chances[qubit] for qubit in qubits])
            total += after @ np.linalg.norm(noisy - ideal, axis=1)
            # What a reset or a measurement wipes out feels no more noise.
            mixing = ideal.astype(float) ** 2
            mixing[:, 0] += 1e-12
            before = after @ (mixing / mixing.sum(axis=1, keepdims=True))
            for position, qubit in enumerate(qubits):
                own = before.reshape(len(total), -1, 4, 4**position).sum(axis=(1, 3))
                chances[qubit] = own / own.sum(axis=1, keepdims=True)
        return -np.expm1(-total)

    def follow(self, product: Product, width: int) -> WindowedValue:
        """Propagate a product in a window of ``width`` qubits."""
        if any(len(factor.qubits) > _WIDEST_FACTOR for factor in product):
            return WindowedValue(np.zeros(2), 1.0, 0)
        window = _Window()
        waiting = {qubit: factor for factor in product for qubit in factor.qubits}
        for factor in product:
            if not factor.qubits:
                window.take(factor)
        # How many channels each qubit has before the place that is reached.
        left = {qubit: len(fields) - 1 for qubit, fields in self._fields.items()}
        for qubits, matrices in reversed(self._channels):
            for qubit in qubits:
                left[qubit] -= 1
                if qubit in waiting:
                    window.take(factor := waiting[qubit])
                    waiting = {key: other for key, other in waiting.items() if other is not factor}
            if not window.pass_through(qubits, matrices):
                continue
            for qubit in qubits:
                if not left[qubit]:
                    window.drop(qubit, self._fields[qubit][0], 0.0)
            while (leaving := window.least_needed(width)) is not None:
                qubit, share = leaving
                window.drop(qubit, self._fields[qubit][left[qubit]], share)
        return WindowedValue(
            window.tensor.array[:, 0].astype(float), 1 - window.kept, window.operations
        )


class _Window:
    """An observable by (ideal or noisy, string), and the share ``kept`` of its squared norm."""

    def __init__(self) -> None:
        self.tensor = PauliTensor(np.ones((2, 1), dtype=np.float32))
        self.kept = 1.0
        self.operations = 0

    def take(self, factor: PauliFactor) -> None:
        """Multiply the observable by a factor on qubits that are not in the window yet."""
        dense = np.zeros(4 ** len(factor.qubits), dtype=np.float32)
        places = factor.letters @ 4 ** np.arange(len(factor.qubits))
        np.add.at(dense, places, factor.coefficients)
        self.tensor = self.tensor.extended(factor.qubits, dense)

    def pass_through(self, qubits: tuple[int, ...], matrices: np.ndarray) -> bool:
        """Go back through a channel, and tell whether it touched the window."""
        outside = [qubit for qubit in qubits if qubit not in self.tensor.qubits]
        if len(outside) == len(qubits):
            return False
        for qubit in outside:
            self.tensor = self.tensor.extended([qubit], IDENTITY)
        self.tensor = self.tensor.applied(matrices.swapaxes(1, 2), qubits)
        self.operations += 1
        return True

    def least_needed(self, width: int) -> tuple[int, float] | None:
        """Return a qubit that should leave, if any, and the observable's share on it."""
        qubits = self.tensor.qubits[::-1]
        if not qubits:
            return None
        squares, on_identity = np.square(self.tensor.array[0]).ravel(), []
        for _ in qubits:
            by_letter = squares.reshape(4, -1)
            on_identity.append(by_letter[0].sum())
            squares = by_letter.sum(axis=0)
        place = int(np.argmax(on_identity))
        share = 1 - float(on_identity[place] / squares[0]) if squares[0] > 0 else 0.0
        if len(qubits) <= width and share > _NEGLIGIBLE:
            return None
        return qubits[place], share

    def drop(self, qubit: int, field: np.ndarray, share: float) -> None:
        """Read a qubit, which holds ``share`` of the observable, in its mean ``field``."""
        self.tensor = self.tensor.contracted(qubit, field)
        # A qubit in a pure state is correlated with nothing, so its mean field is all there is.
        self.kept *= 1 - max(share, 0) * max(1 - float(field[0, 1:] @ field[0, 1:]), 0)
