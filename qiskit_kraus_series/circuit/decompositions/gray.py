"""Multiplexed rotations Σ_n |n⟩⟨n| ⊗ R(θ[n]) in Gray-code order, and diagonal gates made of them.

Here n is the number that the controls hold. Each Walsh term of θ is a rotation whose sign depends
on the *parity* of a subset of the controls, which is written as a bit mask. In Gray-code order,
one two-qubit gate leads from each parity to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np

from ...model.forms import bits_of
from ..sketch import ROUNDING, Op, Sketch
from .transforms import walsh

Ends = Literal["closed", "open_end", "open_start"]
"""Whether a multiplexer has all its two-qubit gates, or leaves out the last or the first ones."""


@lru_cache(maxsize=512)
def gray_path(
    axis: str, target: int, controls: tuple[int, ...], keep: bytes, ends: Ends
) -> tuple[tuple[Op, ...], np.ndarray]:
    """The gates of a multiplexer with open angles, and the parity that each rotation belongs to.

    ``keep`` holds a Boolean array, as bytes so that it can be cached, of the parities to visit.
    """
    counter = np.arange(len(keep))
    parities = counter ^ (counter >> 1)
    parities = parities[np.frombuffer(keep, dtype=bool)[parities]]
    if ends == "open_start":
        parities = parities[::-1]
    entangler = "cz" if axis == "ry" else "cx"
    entanglers = [Op(entangler, (control, target)) for control in controls]
    rotation = Op(axis, (target,))
    ops = []
    current = int(parities[0]) if ends == "open_start" and len(parities) else 0
    for parity in parities.tolist():
        ops += [*(entanglers[bit] for bit in bits_of(current ^ parity)), rotation]
        current = parity
    if ends != "open_end":
        ops += [entanglers[bit] for bit in bits_of(current)]
    return tuple(ops), parities


def multiplex(
    sketch: Sketch,
    axis: str,
    target: int,
    controls: Sequence[int],
    terms: np.ndarray,
    *,
    ends: Ends = "closed",
    prune: bool = True,
) -> None:
    """Apply Σ_n |n⟩⟨n| ⊗ R(θ[n]) to the controls and the target, given ``terms = walsh(θ)``.

    Args:
        sketch: Where the gates go.
        axis: The rotation R, which is ``"ry"`` or ``"rz"``.
        target: The qubit that is rotated.
        controls: The qubits that hold n.
        terms: The Walsh terms, by (row, parity).
        ends: For Ry, ``"open_end"`` saves the last CZ gates, which leaves a Z on the target for
            some n. ``"open_start"`` saves the first, which do nothing to a target in |0⟩.
        prune: Whether to leave out the terms that the sketch finds negligible.
    """
    keep = sketch.significant(terms) if prune else np.ones(terms.shape[-1], dtype=bool)
    ops, parities = gray_path(axis, target, tuple(controls), keep.tobytes(), ends)
    sketch.extend(ops, terms[:, parities])


def fixed_ry_multiplexer(
    target: int, controls: tuple[int, ...], angles: np.ndarray, ends: Ends = "closed"
) -> tuple[list[Op], int]:
    """Gates for Ry(angles[n]) where the controls read n, which take nothing from a table of angles.

    Also returns the last parity that they visit, which ``"open_end"`` leaves on the target as a Z.
    """
    terms = walsh(angles)
    ops, parities = gray_path("ry", target, controls, (np.abs(terms) > ROUNDING).tobytes(), ends)
    values = iter(terms[parities].tolist())
    fixed = [op._replace(angle=next(values)) if op.name == "ry" else op for op in ops]
    return fixed, int(parities[-1]) if len(parities) else 0


def phases(sketch: Sketch, qubits: Sequence[int], terms: np.ndarray) -> None:
    """Apply |n⟩ → exp(iφ[n])|n⟩, given ``terms = walsh(φ)``.

    The global phase ``terms[:, 0]`` is left out.
    """
    for k, qubit in enumerate(qubits):
        multiplex(sketch, "rz", qubit, qubits[:k], -2 * terms[:, 1 << k : 2 << k])


def contract(
    sketch: Sketch,
    qubits: Sequence[int],
    ancilla: int,
    values: np.ndarray,
    start: np.ndarray | int = 0,
) -> None:
    """Apply |n⟩|start[n]⟩ → values[n]·|n⟩|0⟩ + (…)|n⟩|1⟩, and make the ancilla a filter.

    The ``values`` are real and lie in [−1, 1]. An ancilla that does not start in 0 costs no gate.
    """
    # arccos would turn rounding next to ±1 into angles of 1e-8, which no term could shed.
    values = np.where(np.abs(values) > 1 - 1e-14, np.sign(values), values)
    multiplex(
        sketch, "ry", ancilla, qubits, walsh(2 * np.arccos(values) - np.pi * start), ends="open_end"
    )
    sketch.filters.append(ancilla)
