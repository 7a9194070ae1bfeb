"""Gray-code multiplexers: one rotation and one two-qubit gate per Walsh term."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np

from ...model.forms import bits_of
from ..sketch import Op, Sketch
from .transforms import walsh

Ends = Literal["closed", "open_end", "open_start"]


@lru_cache(maxsize=512)
def gray_path(
    axis: str, target: int, controls: tuple[int, ...], keep: bytes, ends: Ends
) -> tuple[tuple[Op, ...], np.ndarray]:
    """The gates that visit the kept parities of the controls, and those parities in order."""
    steps = np.arange(len(keep))
    parities = steps ^ (steps >> 1)
    parities = parities[np.frombuffer(keep, dtype=bool)[parities]]
    if ends == "open_start":
        parities = parities[::-1]
    link = "cz" if axis == "ry" else "cx"
    links = [Op(link, (control, target)) for control in controls]
    rotation = Op(axis, (target,))
    ops = []
    here = int(parities[0]) if ends == "open_start" and len(parities) else 0
    for parity in parities.tolist():
        ops += [*(links[bit] for bit in bits_of(here ^ parity)), rotation]
        here = parity
    if ends != "open_end":
        ops += [links[bit] for bit in bits_of(here)]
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
    """Rotate the target by the angle whose Walsh terms, over the controls, are ``terms``.

    A Ry multiplexer can save its last link, which leaves a Z on the target (``open_end``), or its
    first, which does nothing to a target in |0⟩ (``open_start``).
    """
    keep = sketch.significant(terms) if prune else np.ones(terms.shape[-1], dtype=bool)
    ops, parities = gray_path(axis, target, tuple(controls), keep.tobytes(), ends)
    sketch.extend(ops, terms[:, parities])


def phases(sketch: Sketch, qubits: Sequence[int], terms: np.ndarray) -> None:
    """Apply the phases with these Walsh terms, up to the global phase ``terms[:, 0]``."""
    for k, qubit in enumerate(qubits):
        multiplex(sketch, "rz", qubit, qubits[:k], -2 * terms[:, 1 << k : 2 << k])


def contract(
    sketch: Sketch,
    qubits: Sequence[int],
    ancilla: int,
    values: np.ndarray,
    start: np.ndarray | int = 0,
) -> None:
    """Multiply by real ``values`` where the ancilla ends in 0.

    The ancilla may start in the basis state ``start[n]``: the multiplexer cleans it for free.
    """
    # arccos would turn rounding next to ±1 into angles of 1e-8, which no term could shed.
    values = np.where(np.abs(values) > 1 - 1e-14, np.sign(values), values)
    multiplex(
        sketch, "ry", ancilla, qubits, walsh(2 * np.arccos(values) - np.pi * start), ends="open_end"
    )
    sketch.filters.append(ancilla)
