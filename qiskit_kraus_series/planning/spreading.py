"""How many qubits an observable covers by the time it is taken back to each evolution.

Trotter errors are estimated for Pauli strings of a given length, and add up over their sites. Later
gates, evolutions and feed-forward can turn a short measured string into a long one. A strict light
cone would cover every site after any interacting evolution, however brief, so the observable is
followed at the speed of the couplings, as in a Lieb-Robinson bound.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..circuit.flattening import CLASSICAL, Statement, inner_statements
from ..methods.refusals import Refusal, attempt
from ..model.blocks import Block
from ..model.observables import Word
from ..model.system import blocks_of
from ..model.varying.points import Points
from ..trotter.framed_parts import wide_core
from ..trotter.generators import Generator
from ..trotter.layers import content_of, layers_of, why_not_local
from ..trotter.tails import Tails
from .program import Program

_ROTATIONS = {"rxx", "ryy", "rzz", "rzx", "crx", "cry", "crz", "cp", "xx_plus_yy", "xx_minus_yy"}
"""Gates that spread an observable by no more than their first angle."""
_BITS_JUDGED = 2
"""The Trotter error of samples is judged by the correlations of this many of their bits."""
_NEGLIGIBLE_LENGTH = 0.25
"""A tail of less than this many sites does not make a string longer.

At 0, the weakest later coupling would add a whole site, and so more Trotter steps.
"""
_EXACT_LENGTHS = 6
"""Strings longer than this are rounded up by half octaves, so that a repeated evolution is not
expanded anew for each repetition.
"""


class _Coupling(NamedTuple):
    """A term that spreads an observable among its qubits, fully once its ``angle`` reaches 1."""

    qubits: tuple[int, ...]
    angle: float


def string_lengths(program: Program, words: Sequence[Word] | None) -> dict[int, int]:
    """Return, for each evolution on several wires, the most that an observable covers after it.

    The result is keyed by the evolution's position. The observables are the ``words``, or with
    ``None`` the bits that the program measures.
    """
    statements = program.statements
    wanted = {n for n, own in enumerate(statements) if own.is_evolution and len(own.wires) > 1}
    if not wanted:
        return {}
    first = min(wanted)
    if words is None:
        # A measured bit becomes an observable where it is measured.
        measuring = [n for n in range(first, len(statements)) if _measures(statements[n])]
        column_of = {position: column for column, position in enumerate(measuring)}
        supports: list[tuple[int, ...]] = [()] * len(measuring)
    else:
        column_of, supports = {}, list({tuple(wire for wire, _ in word) for word in words})
    # By (wire, observable), the amplitude with which the observable acts on the wire. The last
    # row, numbered CLASSICAL, stands for all classical data.
    reach = np.zeros((program.num_wires + 1, len(supports)))
    for column, support in enumerate(supports):
        reach[list(support), column] = 1

    lengths = {}
    known: dict[Hashable, list[_Coupling]] = {}
    for position in reversed(range(first, len(statements))):
        statement = statements[position]
        wires = np.array(statement.wires, dtype=int)
        if position in column_of:
            reach[wires, column_of[position]] = 1
        if position in wanted:
            length = reach[wires].sum(axis=0).max(initial=0.0)
            length *= _BITS_JUDGED if words is None else 1
            lengths[position] = min(_rounded(length), len(wires))
            if position > first:
                system, table = statement.operation.system, program.points[position].table
                if (key := (system, table.tobytes())) not in known:
                    points = Points(np.unique(table, axis=0))
                    known[key] = [c for own in blocks_of(system) for c in _couplings(own, points)]
                _spread(reach, wires, known[key])
        elif statement.operation.name == "measure":
            reach[wires] = np.maximum(reach[wires], reach[CLASSICAL])
        elif statement.is_classical:
            joined = np.append(wires, CLASSICAL)
            reach[joined] = reach[joined].max(axis=0)
        elif statement.operation.name == "swap":
            reach[wires] = reach[wires[::-1]]
        elif len(wires) > 1 and not statement.is_marker:
            _spread(reach, wires, [_Coupling(tuple(range(len(wires))), _angle(statement))])
    return lengths


def _measures(statement: Statement) -> bool:
    if not statement.is_classical:
        return False
    inside = (statement, *inner_statements(statement.operation))
    return any(own.operation.name == "measure" for own in inside)


def _rounded(length: float) -> int:
    whole = max(math.ceil(length - _NEGLIGIBLE_LENGTH), 1)
    if whole <= _EXACT_LENGTHS:
        return whole
    half_octaves = math.ceil(2 * math.log2(whole / _EXACT_LENGTHS))
    return max(round(_EXACT_LENGTHS * 2 ** (half_octaves / 2)), whole)


def _angle(gate: Statement) -> float:
    """Return how far a gate on several qubits spreads an observable; 1 stands for fully."""
    if gate.operation.name in _ROTATIONS:
        # A parameter may take any value.
        with suppress(TypeError):
            return abs(float(gate.operation.params[0]))
    return 1.0


def _couplings(block: Block, points: Points) -> list[_Coupling]:
    """Return the block's terms on several qubits, each with the largest angle it turns through."""
    if block.num_qubits == 1 or block.is_pauli_channel:
        return []
    whole = [_Coupling(block.qubits, 1.0)]
    if block.memory is not None or np.isinf(points.times).any():
        return whole
    if why_not_local(block):
        local = attempt(_without_faint_tails, block, points)
        if isinstance(local, Refusal) or why_not_local(local):
            return whole
        block = local
    angles: dict[Hashable, float] = {}
    found = []
    for part in (part for layer in layers_of(block) for part in layer):
        if part.num_qubits == 1 or part.is_pauli_channel:
            continue
        if part.num_qubits > Generator.widest:
            return whole
        if (content := content_of(part)) not in angles:
            small = core.block if (core := wide_core(part)) else part
            strengths = attempt(lambda own: Generator(own, points).strength, small)
            # A drive that is too fast to scan may still have a route of its own.
            if isinstance(strengths, Refusal):
                return whole
            angles[content] = float(np.max(2 * strengths * np.abs(points.times)))
        found.append(_Coupling(tuple(block.qubits[q] for q in part.qubits), angles[content]))
    return found


def _without_faint_tails(block: Block, points: Points) -> Block:
    """Return the block without the weak couplings that together hardly lengthen a string."""
    is_signed = block.drive.signed if block.drive else not block.is_plain
    if is_signed or block.in_pauli_form is None:
        return block
    longest = np.abs(points.times).max()
    for cut in Tails(block.in_pauli_form, points).cuts:
        if 2 * cut.heaviest_site * longest < _NEGLIGIBLE_LENGTH / 2:
            return cut.block
    return block


def _spread(reach: np.ndarray, wires: np.ndarray, couplings: list[_Coupling]) -> None:
    """Update ``reach`` for couplings that act together. Their qubits are indices into ``wires``."""
    largest = max((coupling.angle for coupling in couplings), default=0.0)
    # In one sweep the front crosses one coupling.
    sweeps = math.ceil(min(largest, len(couplings)))
    for _ in range(sweeps):
        before = reach[wires]
        for qubits, angle in couplings:
            source, own = before[list(qubits)].max(axis=0), wires[list(qubits)]
            grown = np.minimum(reach[own] + min(angle / sweeps, 1) * source, source)
            reach[own] = np.maximum(reach[own], grown)
