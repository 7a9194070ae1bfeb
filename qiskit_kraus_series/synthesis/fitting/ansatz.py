"""A fixed sequence of ``cz`` gates, with free single-qubit gates between them.

The free gates are held as 2x2 unitaries, ``gates[fit, gate, row, column]``, and are moved by small
rotations. Euler angles would have singular points, at which a fit stalls.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...circuit.sketch import Sketch

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@dataclass(frozen=True)
class Ansatz:
    """A circuit with a free gate on both qubits before each ``cz``, and on every qubit at the end.

    Attributes:
        num_qubits: The number of qubits, with any ancilla. Qubit 0 is the least significant.
        pairs: The qubits of each ``cz``, in circuit order.
        inputs: The basis states on which the circuit must be right: columns of its matrix.
        outputs: The basis states whose amplitudes matter: rows of its matrix.
    """

    num_qubits: int
    pairs: tuple[tuple[int, int], ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @cached_property
    def gate_qubits(self) -> list[int]:
        """The qubit of each free gate, in circuit order."""
        return [*(qubit for pair in self.pairs for qubit in pair), *range(self.num_qubits)]

    def write(self, sketch: Sketch, gates: np.ndarray, traced: Sequence[int] = ()) -> None:
        """Add the circuit to a sketch with one row for each fit.

        A free gate is Rz·√X·Rz·√X·Rz, whose angles a device takes as they are. Its last Rz commutes
        with a ``cz``, and so joins the qubit's next gate. The last gates of the ``traced`` qubits
        change nothing that is seen, and are left out.
        """
        special = gates / np.sqrt(np.linalg.det(gates))[..., None, None]
        lower, diagonal = special[..., 1, 0], special[..., 1, 1]
        before = np.angle(diagonal) - np.angle(lower)
        middle = 2 * np.arctan2(np.abs(lower), np.abs(diagonal)) + np.pi
        after = np.angle(diagonal) + np.angle(lower) + np.pi
        carried = np.zeros((self.num_qubits, len(gates)))
        for index, qubit in enumerate(self.gate_qubits):
            is_last = index >= 2 * len(self.pairs)
            if is_last and qubit in traced:
                continue
            for angles in (carried[qubit] + before[:, index], middle[:, index]):
                sketch.rotate("rz", [qubit], angles)
                sketch.add("sx", qubit)
            carried[qubit] = after[:, index]
            if is_last:
                sketch.rotate("rz", [qubit], after[:, index])
            elif index % 2:
                sketch.add("cz", *self.pairs[index // 2])

    def random_gates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return Haar-random free gates for this many fits."""
        quaternions = rng.normal(size=(count, len(self.gate_qubits), 4))
        quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
        return np.tensordot(quaternions, [np.eye(2), *(1j * _PAULIS)], 1)

    def matrices(self, gates: np.ndarray) -> np.ndarray:
        """Return the entries that matter of each circuit's matrix, by (fit, output, input)."""
        return self._partial_products(gates, self.inputs)[-1][:, self.outputs]

    def derivatives(self, gates: np.ndarray) -> np.ndarray:
        """Return the derivatives of :meth:`matrices`, by (fit, rotation, output, input).

        The rotations are exp(-iθσ), applied just after a free gate. A rotation about Z before a
        ``cz`` commutes with it, so only the last gates need that axis.
        """
        dim = 2**self.num_qubits
        products = np.stack(self._partial_products(gates, tuple(range(dim))), axis=1)
        # For each stage of the circuit, all that comes after it.
        later = products[:, -1:, self.outputs] @ products.conj().swapaxes(-1, -2)
        stages, sources, factors = self._rotations
        turned = factors[..., None] * products[..., self.inputs][:, stages[:, None], sources]
        return later[:, stages] @ turned

    def rotated(self, gates: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Return the free gates after the rotations of :meth:`derivatives` by these angles."""
        vectors = np.zeros((*gates.shape[:2], 3))
        vectors[:, self._has_axis] = angles
        lengths = np.linalg.norm(vectors, axis=-1)[..., None, None]
        generators = np.tensordot(vectors, _PAULIS, 1)
        return (np.cos(lengths) * np.eye(2) - 1j * np.sinc(lengths / np.pi) * generators) @ gates

    @cached_property
    def _has_axis(self) -> np.ndarray:
        """By (free gate, axis), whether the gate is rotated about that axis."""
        has_axis = np.ones((len(self.gate_qubits), 3), dtype=bool)
        has_axis[: 2 * len(self.pairs), 2] = False
        return has_axis

    @cached_property
    def _rotations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each rotation's stage, and the column and value of the entry in each row of its -iσ."""
        gates, axes = np.nonzero(self._has_axis)
        states, qubits = np.arange(2**self.num_qubits), np.array(self.gate_qubits)[gates, None]
        flips, bits = (axes < 2)[:, None].astype(int), states >> qubits & 1
        values = -1j * _PAULIS[axes[:, None], bits, bits ^ flips]
        return np.minimum(gates // 2, len(self.pairs)), states ^ flips << qubits, values

    @cached_property
    def _stage_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each ``cz`` and the two gates before it stand in a matrix on all the qubits.

        By (stage, row, column): the entry of the two gates' Kronecker product, and whether the
        other qubits agree. By (stage, state): the sign that the ``cz`` gives.
        """
        states = np.arange(2**self.num_qubits)
        first, second = np.array(self.pairs, dtype=int).reshape(-1, 2).T[..., None]
        own = 2 * (states >> first & 1) + (states >> second & 1)
        others = states & ~(1 << first | 1 << second)
        entries = 16 * np.arange(len(own))[:, None, None] + 4 * own[:, :, None] + own[:, None]
        return entries, others[:, :, None] == others[:, None], np.where(own == 3, -1, 1)

    def _partial_products(self, gates: np.ndarray, columns: tuple[int, ...]) -> list[np.ndarray]:
        """Return these columns of the circuit up to just before each ``cz``, and up to its end."""
        entries, agree, signs = self._stage_entries
        inner = 2 * len(self.pairs)
        pairs = _kron(gates[:, 0:inner:2], gates[:, 1:inner:2]).reshape(len(gates), -1)
        stages = pairs[:, entries] * agree
        last = gates[:, inner]
        for gate in gates[:, inner + 1 :].swapaxes(0, 1):
            last = _kron(gate, last)
        current, products = np.eye(2**self.num_qubits)[:, columns], []
        for stage, sign in zip(stages.swapaxes(0, 1), signs):
            products.append(stage @ current)
            current = sign[:, None] * products[-1]
        return [*products, last @ current]


def _kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    size = left.shape[-1] * right.shape[-1]
    return product.reshape(*left.shape[:-2], size, size)
