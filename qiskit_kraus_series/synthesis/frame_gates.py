"""The gates of a Clifford frame, as factors of an expansion."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
from qiskit.quantum_info import Operator

from ..circuit.sketch import Op, Sketch
from ..model.blocks import Block
from ..model.forms import letters_of
from ..model.structure.frames import FrameGate, anticommute
from .factors import Dilated, Terms

_TO_Z = {"X": ["h"], "Y": ["sx", "z"], "Z": []}
"""For each letter, the gates that exchange it with Z. Together they are their own inverse."""


def sketch_factor(
    block: Block,
    qubits: tuple[int, ...],
    sketch: Sketch,
    operators: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None,
) -> Terms:
    """Return a factor of one circuit, on the block's qubits at these positions."""
    term = Dilated(sketch.template(), sketch.angles(), np.ones(sketch.num_rows), sketch.error)
    return Terms(tuple(block.qubits[qubit] for qubit in qubits), [term], operators)


def frame_factor(block: Block, gate: FrameGate, num_points: int) -> Terms:
    """Return one gate of a block's frame as a factor."""
    ops = standard_gates(gate)
    sketch = Sketch(len(gate.qubits), num_points)
    sketch.extend(ops)
    return sketch_factor(block, gate.qubits, sketch, partial(_operators, ops, len(gate.qubits)))


def standard_gates(gate: FrameGate) -> tuple[Op, ...]:
    """Return a frame's gate in standard gates, on a register of its own qubits."""
    letters = [item for string in gate for item in letters_of(string).items()]
    turns = turns_to_z((gate.qubits.index(qubit), letter) for qubit, letter in letters)
    return tuple(turns if anticommute(*gate) else [*turns, Op("cz", (0, 1)), *turns])


def turns_to_z(letters: Iterable[tuple[int, str]]) -> list[Op]:
    """Return the gates that exchange each (qubit, letter) with Z."""
    return [Op(name, (qubit,)) for qubit, letter in letters for name in _TO_Z[letter]]


@cache
def matrix_of(ops: tuple[Op, ...], num_qubits: int) -> np.ndarray:
    """Return the unitary matrix of gates that have no angles."""
    sketch = Sketch(num_qubits)
    sketch.extend(ops)
    return np.asarray(Operator(sketch.circuit()).data)


def _operators(ops: tuple[Op, ...], num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    return matrix_of(ops, num_qubits)[None], np.ones(1)
