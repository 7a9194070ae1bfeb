"""Diagonal gates in the binary encoding: one multi-controlled gate for each subset of the qubits.

These are the circuits of the method's paper. Those of ``gray`` take fewer two-qubit gates.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.forms import bits_of
from ..sketch import Sketch
from .transforms import moebius


def phases(sketch: Sketch, qubits: Sequence[int], angles: np.ndarray) -> None:
    """Apply |n⟩ → exp(iφ[n])|n⟩, given ``angles = moebius(φ)``.

    The global phase ``angles[:, 0]`` is left out.
    """
    for subset in np.flatnonzero(sketch.significant(angles[:, 1:])) + 1:
        wires = [qubits[bit] for bit in bits_of(int(subset))]
        sketch.rotate({1: "p", 2: "cp"}.get(len(wires), "mcp"), wires, angles[:, subset])


def contract(sketch: Sketch, qubits: Sequence[int], ancilla: int, arcsines: np.ndarray) -> None:
    """Apply [[Λ, S], [S, −Λ]] with Λ = diag(sin θ) and S = diag(cos θ), for θ = ``arcsines``.

    The ancilla's state picks the block. It becomes a filter, so that Λ acts on the qubits.
    """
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
