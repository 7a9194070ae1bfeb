"""The paper's diagonal circuits: one multi-controlled gate per subset of the qubits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.forms import bits_of
from ..sketch import Sketch
from .transforms import moebius


def phases(sketch: Sketch, qubits: Sequence[int], angles: np.ndarray) -> None:
    """Apply the phases with this Möbius transform, up to the global phase ``angles[:, 0]``."""
    for subset in np.flatnonzero(sketch.significant(angles[:, 1:])) + 1:
        wires = [qubits[bit] for bit in bits_of(int(subset))]
        sketch.rotate({1: "p", 2: "cp"}.get(len(wires), "mcp"), wires, angles[:, subset])


def contract(sketch: Sketch, qubits: Sequence[int], ancilla: int, arcsines: np.ndarray) -> None:
    """The dilation [[Λ, S], [S, -Λ]] of Λ = sin(arcsines), with S = cos(arcsines)."""
    angles = -2 * moebius(arcsines)
    sketch.add("x", ancilla)
    for subset in np.flatnonzero(sketch.significant(angles)):
        controls = [qubits[bit] for bit in bits_of(int(subset))]
        if len(controls) < 2:
            sketch.rotate("cry" if controls else "ry", [*controls, ancilla], angles[:, subset])
            continue
        # Qiskit's linear-cost form of this gate takes no parameters. The four quarter turns
        # add up only when both halves of the controls are set.
        halves = controls[: len(controls) // 2], controls[len(controls) // 2 :]
        for sign, half in zip((1, -1, 1, -1), halves * 2):
            sketch.rotate("ry", [ancilla], sign * angles[:, subset] / 4)
            sketch.add("mcx", *half, ancilla)
    sketch.filters.append(ancilla)
