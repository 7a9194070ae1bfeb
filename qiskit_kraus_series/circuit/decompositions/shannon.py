"""Any unitary as a template, by the quantum Shannon decomposition (quant-ph/0406176).

Qiskit's own decomposition picks its gates by the matrix and cannot take parameters. This one has
the same gates for every matrix, so one transpiled circuit serves all terms and times. It takes 3,
20, 100 and 444 two-qubit gates on 2 to 5 qubits.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cossin, schur

from ...model.sites import qubits_for
from ..sketch import Sketch
from .gray import multiplex
from .transforms import walsh
from .two_qubit import one_qubit, two_qubit, two_qubit_up_to_diagonal


def cosine_sine(unitaries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factor each U as (left₀ ⊕ left₁)·Ry(angles)·(right₀ ⊕ right₁), and return those three.

    The Ry acts on the highest qubit, with an angle for each state of the others. ``left`` and
    ``right`` have the axes (row, state of the highest qubit, output, input).
    """
    half = unitaries.shape[-1] // 2
    left, angles, right = zip(*(cossin(u, p=half, q=half, separate=True) for u in unitaries))
    return np.array(left), 2 * np.array(angles), np.array(right)


class Shannon:
    """Adds unitaries on the lowest qubits of a sketch, one after the other.

    To save gates, each is applied only up to a diagonal on qubits 0 and 1, which the next absorbs.
    That diagonal stays ``pending`` until a call with ``last``, so any gate that is added to the
    sketch in between must commute with it.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch
        self.pending = np.ones((sketch.num_rows, 4))

    def unitary(self, unitaries: np.ndarray, last: bool) -> None:
        """Apply ``unitaries[row, output, input]``, in whose indices qubit 0 is the lowest bit."""
        top = qubits_for(unitaries.shape[-1]) - 1
        if top == 0:
            one_qubit(self.sketch, 0, unitaries)
        elif top == 1 and last:
            two_qubit(self.sketch, unitaries * self.pending[:, None])
        elif top == 1:
            self.pending = two_qubit_up_to_diagonal(self.sketch, unitaries * self.pending[:, None])
        else:
            left, angles, right = cosine_sine(unitaries)
            self.multiplexed(right, [top], False)
            multiplex(
                self.sketch, "ry", top, range(top), walsh(angles), ends="open_end", prune=False
            )
            # The open end leaves out a CZ on the two highest qubits, which the left factor absorbs.
            left[:, 1, :, 1 << (top - 1) :] *= -1
            self.multiplexed(left, [top], last)

    def multiplexed(self, blocks: np.ndarray, controls: Sequence[int], last: bool) -> None:
        """Apply Σ_k |k⟩⟨k| ⊗ ``blocks[row, k]``, with the blocks on the lowest qubits."""
        if not controls:
            self.unitary(blocks[:, 0], last)
            return
        low, high = np.split(blocks.astype(complex), 2, axis=1)
        dim = blocks.shape[-1]
        ratios = (low @ high.conj().swapaxes(-1, -2)).reshape(-1, dim, dim)
        triangles, vectors = zip(*(schur(ratio, output="complex") for ratio in ratios))
        angles = np.angle(np.einsum("rii->ri", np.array(triangles))).reshape(low.shape[:-1])
        after = np.array(vectors).reshape(low.shape)
        before = np.exp(0.5j * angles)[..., None] * (after.conj().swapaxes(-1, -2) @ high)
        self.multiplexed(before, controls[:-1], False)
        wires = [*range(qubits_for(dim)), *controls[:-1]]
        terms = walsh(-angles.reshape(len(blocks), -1))
        multiplex(self.sketch, "rz", controls[-1], wires, terms, prune=False)
        self.multiplexed(after, controls[:-1], last)
