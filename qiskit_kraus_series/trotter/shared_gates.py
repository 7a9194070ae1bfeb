"""The gates that cancel from one commuting term to the next, within a layer and between layers.

The strings of a term may come in any order, so each term begins with the string whose ladder the
circuit before it has just undone. A chain of blockade terms then takes three gates for a term that
takes four alone, and a layer of ZXZ terms takes two for each.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..circuit.sketch import Template
from ..device.target.description import TargetDescription
from ..model.blocks import Block
from ..model.forms import letters_of
from ..synthesis.request import Request
from ..synthesis.routes.pauli import rotation_sketch
from .cancellation import CancellingCircuit, Move, template_of
from .commuting_terms import CommutingTerm
from .ladders import Gate, Ladder
from .parts import Parts, Piece
from .product_formula import schedule
from .rotations import RotationTemplate


def with_gates_cancelled(
    pieces: Sequence[Piece], owners: Sequence[Block], request: Request
) -> tuple[list[Piece], dict[int, int]]:
    """Return a circuit equal to these pieces, in which the commuting terms share their gates.

    ``owners`` holds the part that each piece belongs to. The pieces of other parts stay whole, and
    the second result gives the new index of each by its old one.
    """
    if not any(isinstance(piece.template, RotationTemplate) for piece in pieces):
        return list(pieces), {index: index for index in range(len(pieces))}
    circuit = _cancelled(pieces, owners, request.target)
    found: list[Piece] = []
    places, no_angles = {}, pieces[0].angles[:, :0]
    for move in circuit.in_parallel():
        if move.piece is not None:
            places[move.piece] = len(found)
            found.append(pieces[move.piece])
        elif move.angles is not None and len(move.qubits) == 2:
            sketch = rotation_sketch(move.letters, move.angles / 2, request)
            found.append(Piece(move.qubits, sketch.template(), sketch.angles()))
        else:
            angles = no_angles if move.angles is None else move.angles[:, None]
            found.append(Piece(move.qubits, template_of(move.letters), angles))
    return found, places


class SavedGates:
    """The two-qubit gates that cancel in Trotter steps, counted on the parts' trial circuits."""

    def __init__(self, layers: list[list[Block]], parts: Parts) -> None:
        self._layers, self._parts = layers, parts
        self._has_any = any(isinstance(part, CommutingTerm) for own in layers for part in own)
        self._counted: dict[int, int] = {}

    def __call__(self, steps: int) -> int:
        """Return how many cancel in this many steps. Beyond four steps the pattern repeats."""
        if not self._has_any:
            return 0
        if steps > 4:
            return self(4) + (steps - 4) * (self(4) - self(2)) // 2
        if steps not in self._counted:
            self._counted[steps] = self._count(steps)
        return self._counted[steps]

    def _count(self, steps: int) -> int:
        pieces, owners, alone = [], [], 0
        for layer, _, _ in schedule(len(self._layers), steps):
            for part in self._layers[layer]:
                piece = Piece(part.qubits, Template((), part.num_qubits), np.zeros((1, 0)))
                if isinstance(part, CommutingTerm):
                    trial = self._parts.trial(part)
                    if isinstance(trial.pieces[0].template, RotationTemplate):
                        piece = trial.pieces[0]._replace(qubits=part.qubits)
                        alone += trial.two_qubit_gates
                pieces.append(piece)
                owners.append(part)
        moves = _cancelled(pieces, owners, self._parts.target).moves.values()
        return alone - sum(move.piece is None and len(move.qubits) == 2 for move in moves)


def _cancelled(
    pieces: Sequence[Piece], owners: Sequence[Block], target: TargetDescription
) -> CancellingCircuit:
    circuit, letters = CancellingCircuit(), {part: _only_letter(part) for part in set(owners)}
    for index, ((qubits, template, angles), part) in enumerate(zip(pieces, owners)):
        if isinstance(template, RotationTemplate):
            columns = iter(angles.T)
            for stage in template.stages:
                circuit.rotate_all([(_on_wires(own, qubits), next(columns)) for own in stage])
        else:
            circuit.add(Move(qubits, letters[part] * len(qubits), piece=index))
    if target.takes_rzz:
        circuit.use_two_qubit_rotations()
    return circuit


def _only_letter(part: Block) -> str:
    """Return the only Pauli letter in the operators of a part on one qubit, or else "?".

    Gates with that letter on the qubit cancel across the part, as CZ does across dephasing.
    """
    if part.num_qubits > 1:
        return "?"
    strings = {s for form in (part.hamiltonian, *part.jumps) for s, _ in form.pauli_strings()}
    letters = {letter for string in strings for letter in letters_of(string).values()}
    return letters.pop() if len(letters) == 1 else "?"


def _on_wires(ladder: Ladder, wires: tuple[int, ...]) -> Ladder:
    """Return the ladder with each qubit k on ``wires[k]``. Wires ascend, as a gate's qubits do."""
    gates = tuple(Gate(tuple(wires[q] for q in qubits), own) for qubits, own in ladder.gates)
    return ladder._replace(gates=gates, qubit=wires[ladder.qubit])
