"""Assigning wires to the qubits of a circuit for Aer.

A density matrix reuses the qubit of a wire that has ended. A pure state needs a qubit for every
wire, and ancillas for every channel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Reset

from .actions import Action, wires_of

_RANK_TWO = frozenset({"cx", "cy", "cz", "rxx", "ryy", "rzz", "ecr", "ccx"})
"""Gates that at most double a bond."""


class WireLayout(NamedTuple):
    """Actions on the qubits 0 to ``width`` - 1, and the qubit of each observed wire."""

    actions: list[Action]
    observed_qubits: list[int]
    width: int

    def circuit(self, write_channel: Callable[[np.ndarray], Instruction]) -> QuantumCircuit:
        """Return the actions as a circuit. ``write_channel`` turns Kraus operators into a gate."""
        circuit = QuantumCircuit(self.width)
        qubits = list(circuit.qubits)
        for action in self.actions:
            operation = action.operation if action.kraus is None else write_channel(action.kraus)
            item = CircuitInstruction(operation, [qubits[index] for index in action.wires])
            circuit.append(item, copy=False)
        return circuit


def mixed_layout(actions: list[Action], observed: list[int]) -> WireLayout:
    """Lay out for a density matrix, in which an ended wire leaves its qubit to a later one."""
    ordered = _postpone_one_wire_actions(actions)
    last_use = {wire: index for index, action in enumerate(ordered) for wire in action.wires}
    for wire in observed:
        last_use[wire] = len(ordered)
    qubit_of: dict[int, int] = {}
    free_qubits: list[int] = []
    new_qubits = count()
    placed = []

    def place(wire: int) -> int:
        if wire in qubit_of:
            return qubit_of[wire]
        if free_qubits:
            qubit_of[wire] = free_qubits.pop()
            placed.append(Action(Reset(), (qubit_of[wire],)))
        else:
            qubit_of[wire] = next(new_qubits)
        return qubit_of[wire]

    for index, action in enumerate(ordered):
        qubits = tuple(place(wire) for wire in action.wires)
        placed.append(action._replace(wires=qubits))
        free_qubits += [qubit_of[wire] for wire in action.wires if last_use[wire] == index]
    observed_qubits = [place(wire) for wire in observed]
    return WireLayout(placed, observed_qubits, next(new_qubits))


def _postpone_one_wire_actions(actions: list[Action]) -> list[Action]:
    """Move actions on one wire as late as possible, so that it takes no qubit before it must."""
    waiting = defaultdict(list)
    ordered = []
    for action in actions:
        if len(action.wires) == 1:
            waiting[action.wires[0]].append(action)
            continue
        for wire in action.wires:
            ordered += waiting.pop(wire, [])
        ordered.append(action)
    for remaining in waiting.values():
        ordered += remaining
    return ordered


def pure_layout(actions: list[Action], observed: list[int], num_qubits: int) -> WireLayout:
    """Lay out for a statevector or a matrix product state, with new ancillas for each channel.

    Wires from ``num_qubits`` on stand for qubits after a reset.
    """
    # Ancillas count down from -1, where no wire is.
    new_ancillas = count(-1, -1)
    dilated = []
    for action in actions:
        ancillas = tuple(next(new_ancillas) for _ in range(action.num_ancillas))
        dilated.append(action._replace(wires=action.wires + ancillas))
    wires = wires_of(dilated).union(observed)
    qubit_of = dict(zip(_in_chain_order(wires, dilated, num_qubits), count()))
    placed = [
        action._replace(wires=tuple(qubit_of[wire] for wire in action.wires)) for action in dilated
    ]
    return WireLayout(placed, [qubit_of[wire] for wire in observed], len(qubit_of))


def _in_chain_order(wires: set[int], actions: list[Action], num_qubits: int) -> list[int]:
    """Order the wires so that partners are close, as a matrix product state needs.

    The circuit's own qubits keep their order, and every other wire follows its first partner.
    """
    # By wire: the qubit that it stands behind, and its rank among those that stand there.
    places: dict[int, tuple[int, int]] = {}
    for action in actions:
        if len(action.wires) < 2:
            continue
        partner = min(wire for wire in action.wires if wire >= 0)
        for wire in action.wires:
            if 0 <= wire < num_qubits:
                places.setdefault(wire, (wire, 0))
            else:
                host, _ = places.get(partner, (partner, 0))
                places.setdefault(wire, (host, len(places)))
    return sorted(wires, key=lambda wire: places.get(wire, (wire, 0)))


def bond_bits(layout: WireLayout) -> int:
    """Return a bound on log₂ of the largest bond dimension of the matrix product state."""
    # Cut k lies behind qubit k. Each gate adds its bits to the cuts between its outermost qubits.
    changes = np.zeros(layout.width + 1, dtype=int)
    for action in layout.actions:
        bits = 1 if action.name in _RANK_TWO else len(action.wires)
        changes[min(action.wires)] += bits
        changes[max(action.wires)] -= bits
    qubits_before = np.arange(1, len(changes) + 1)
    qubits_behind = layout.width - qubits_before
    return int(np.min([changes.cumsum(), qubits_before, qubits_behind], axis=0).max())
