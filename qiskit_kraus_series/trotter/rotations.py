"""The exact circuit of a commuting term: a rotation about each of its Pauli strings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..channels.driven.scan import integrals
from ..circuit.sketch import Template
from ..model.blocks import Block
from ..model.forms import PauliSum, string_of
from ..model.varying.points import Points
from ..pauli.transfer import LETTERS, PAULI_MATRICES
from ..synthesis.factors import Dilated, Expansion, Factor, Terms, on_wires
from ..synthesis.lowering import lowering_for
from ..synthesis.lowering.whole import whole_channel
from ..synthesis.request import Request
from .cancellation import CancellingCircuit, Move, template_of
from .commuting_terms import CommutingTerm
from .generators import Generator
from .ladders import Ladder, ladders_for
from .local_bases import Coefficients

_TOLERANCE = 1e-12
"""The integrator's tolerance for each of its steps under a field that changes its direction."""


@dataclass(frozen=True, eq=False)
class RotationTemplate(Template):
    """The gates of a commuting term, which ``with_gates_cancelled`` may write in another order.

    Attributes:
        stages: Groups of commuting rotations, in the order in which the groups act. The template
            has one angle for each rotation.
    """

    stages: tuple[tuple[Ladder, ...], ...] = ()


def is_commuting_term(part: Block, request: Request) -> bool:
    """Return whether the part's evolution is a product of rotations about its Pauli strings."""
    return isinstance(part, CommutingTerm)


def expand_commuting_term(part: Block, request: Request) -> Expansion:
    """Return the exact circuit of a commuting term, with gates on its links only."""
    assert isinstance(part, CommutingTerm)
    num_points = len(request.at)
    turns, phases, estimates = (_controlled_phases if part.control else _phases)(part, request.at)
    ladders = ladders_for(part.strings, part.links, part.control_letters)
    before = [(Ladder((), qubit, letter, 1),) for qubit, letter, _ in turns]
    outer = [angle * np.ones(num_points) for _, _, angle in turns]
    inner = [2 * ladders[s].sign * phases.get(s, np.zeros(num_points)) for s in ladders]
    angles = np.column_stack([*outer, *inner, *(-angle for angle in reversed(outer))])
    stages, no_error = (*before, tuple(ladders.values()), *reversed(before)), np.zeros(num_points)
    circuit = CancellingCircuit()
    for ladder, column in zip(chain(*stages), angles.T):
        circuit.rotate(ladder, column)
    moves = circuit.moves.values()
    if lowering_for(request.target).joins_parts:
        factors = [_as_matrix(move, num_points) for move in moves]
        return Expansion(factors, no_error, estimates=estimates)
    ops = [op for move in moves for op in on_wires(template_of(move.letters).ops, move.qubits)]
    template = RotationTemplate(tuple(ops), part.num_qubits, stages=stages)
    term = Dilated(template, angles, np.ones(num_points), no_error)
    return Expansion([Terms(part.qubits, [term], None)], no_error, estimates=estimates)


def _as_matrix(move: Move, num_points: int) -> Factor:
    """Return a gate or a rotation as the instruction in which the default Estimator takes it."""
    one, *paulis = (PAULI_MATRICES[LETTERS.index(letter)] for letter in "I" + move.letters)
    if move.angles is None:
        gate = np.eye(4) - np.kron(one - paulis[1], one - paulis[0]) / 2
        matrices = np.broadcast_to(gate, (num_points, 4, 4))
    else:
        halves = move.angles[:, None, None] / 2
        matrices = np.cos(halves) * one - 1j * np.sin(halves) * paulis[0]
    return Terms(move.qubits, [whole_channel(matrices[None])], None)


class _RotationAngles(NamedTuple):
    """The angles of a term's rotations, by point.

    Attributes:
        basis_changes: The rotations of single qubits that come first, and are undone at the end.
        phases: For each Pauli string P in that basis, the φ of its rotation exp(-iφP).
        estimates: The error of integrating a drive, if there is one.
    """

    basis_changes: Sequence[tuple[int, str, float | np.ndarray]]
    phases: Coefficients
    estimates: dict[str, float]


def _phases(part: CommutingTerm, points: Points) -> _RotationAngles:
    """Return the angles of a term whose basis is fixed: the time integrals of its coefficients."""
    terms, estimates = [(part.hamiltonian, points.times)], {}
    if part.drive is not None:
        own, _, estimate = integrals(part.drive, points)
        terms = [(form, integral) for (form, _), integral in zip(part.drive.hamiltonian, own)]
        estimates = {"integration_error": estimate} if part.drive.functions else {}
    phases: Coefficients = {}
    for form, integral in terms:
        for string, value in form.pauli_strings():
            phases[string] = phases.get(string, 0.0) + (value * integral).real
    for change in part.basis_changes:
        phases = change.applied(phases)
    return _RotationAngles(part.basis_changes, phases, estimates)


def _controlled_phases(part: CommutingTerm, points: Points) -> _RotationAngles:
    """Return the angles of a projector times a field whose direction changes.

    Whatever the field does, it turns its qubit by some angle about some axis. That axis is brought
    to X. A sign of the rotation matters under a control, so it is solved for with a control qubit.
    """
    assert part.control is not None
    target, projector = part.control

    def with_one_control(form: PauliSum) -> PauliSum:
        terms = []
        for letter in "XYZ":
            half = form.terms.get(string_of(letter, [target]), 0) / projector[0, 0] / 2
            terms += [(letter, [0], half), (letter + "Z", [0, 1], -half)]
        return PauliSum.of(2, terms)

    generator = Generator(part.mapped((0, 1), with_one_control, sites=()), points)
    channels = generator.channels(np.arange(len(points)), np.array([[0.0, 1.0]]), 1.0, _TOLERANCE)
    # The rotation w - i(xX + yY + zZ) takes the control's X to wX - Y ⊗ (xX + yY + zZ).
    image = channels[:, 0, :, 4 * LETTERS.index("X")].reshape(-1, 4, 4)
    w, (x, y, z) = image[:, LETTERS.index("X"), 0], -image[:, LETTERS.index("Y"), 1:].T
    phase = np.arctan2(np.linalg.norm([x, y, z], axis=0), w)
    changes = [(target, "Z", -np.arctan2(y, x)), (target, "Y", np.arctan2(z, np.hypot(x, y)))]
    phases = {(a | 1 << target, b): share * phase for (a, b), share in projector.items()}
    estimates = {"integration_error": 100 * _TOLERANCE} if generator.is_driven else {}
    return _RotationAngles(changes, phases, estimates)
