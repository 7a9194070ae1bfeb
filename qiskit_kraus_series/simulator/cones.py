"""Cutting a circuit down to what each observable depends on, on as few qubits as possible."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Reset

from .. import limits
from ..circuit.dense import DILATIONS, STINESPRING
from ..circuit.light_cones import LightCones, positions_in_cones
from ..circuit.lowering import NOISE_INSTRUCTIONS, kraus_operators
from ..systems.padding import qubits_for
from .dense import dilations, purified, superop
from .work import OVERHEAD, density_work, statevector_work

MPS = "matrix_product_state"
_BUNDLE = 8
"""Cones are simulated together up to this width, below which a run costs mostly overhead."""
_DILATION = 2**9
"""The size of the largest unitary that a channel is turned into."""
_RANK_TWO = frozenset({"cx", "cy", "cz", "rxx", "ryy", "rzz", "ecr", "ccx"})


class Action(NamedTuple):
    """An operation, or the ``kraus`` operators of a channel, on wires that are never reset."""

    operation: Any
    wires: tuple[int, ...]
    kraus: np.ndarray | None = None


def read_actions(
    circuit: QuantumCircuit, choices: dict[Any, float]
) -> tuple[list[Action], list[int]]:
    """The circuit with a new wire for each reset, and the wire on which each qubit ends.

    ``choices`` holds the values of the parameters that choose among channels.
    """
    wire_of, fresh = dict(zip(circuit.qubits, count())), count(circuit.num_qubits)
    actions = []
    for item in circuit.data:
        name, wires = item.name, tuple(wire_of[qubit] for qubit in item.qubits)
        if name == "reset":
            wire_of[item.qubits[0]] = next(fresh)
        elif name == DILATIONS:
            actions += [
                Action(op, tuple(wires[k] for k in own)) for op, own in dilations(item.operation)
            ]
        elif name == STINESPRING:
            table, choice = item.operation.params
            operators = table[round(choices.get(choice, choice))]
            size = qubits_for(operators.shape[-1])
            actions.append(Action(None, wires[:size], operators[operators.any(axis=(1, 2))]))
        elif name in NOISE_INSTRUCTIONS:
            operators = kraus_operators(item.operation)
            if len(operators) > 1 or not np.allclose(operators[0], np.eye(1 << len(wires)), atol=0):
                actions.append(Action(None, wires, operators))
        elif name not in ("barrier", "delay"):
            actions.append(Action(item.operation, wires))
    return actions, list(wire_of.values())


@dataclass(frozen=True, eq=False)
class Subcircuit:
    """The actions that the ``observed`` wires depend on. ``members`` numbers the supports.

    Wires from ``num_qubits`` on stand for qubits after a reset.
    """

    actions: list[Action]
    observed: list[int]
    members: list[int]
    num_qubits: int

    @cached_property
    def pure_width(self) -> int:
        """Qubits of a statevector, in which each channel takes its own."""
        wires = {wire for action in self.actions for wire in action.wires}.union(self.observed)
        return len(wires) + sum(
            qubits_for(len(a.kraus)) for a in self.actions if a.kraus is not None
        )

    @cached_property
    def _schedule(self) -> tuple[list[Action], list[int], int]:
        """Actions on qubits that are reset and used again, the observed qubits, and the width."""
        waiting, ordered = defaultdict(list), []
        for action in self.actions:
            if len(action.wires) == 1:
                waiting[action.wires[0]].append(action)
            else:
                ordered += [*(a for wire in action.wires for a in waiting.pop(wire, ())), action]
        ordered += [action for rest in waiting.values() for action in rest]
        last = {wire: n for n, action in enumerate(ordered) for wire in action.wires}
        last |= dict.fromkeys(self.observed, -1)
        qubit_of: dict[int, int] = {}
        free: list[int] = []
        fresh, placed = count(), []

        def place(wire: int) -> int:
            if wire not in qubit_of:
                qubit_of[wire] = free.pop() if (reused := bool(free)) else next(fresh)
                placed.extend([Action(Reset(), (qubit_of[wire],))] * reused)
            return qubit_of[wire]

        for n, action in enumerate(ordered):
            qubits = tuple(map(place, action.wires))
            placed.append(action._replace(wires=qubits))
            free += [qubit_of[wire] for wire in action.wires if last[wire] == n]
        return placed, list(map(place, self.observed)), next(fresh)

    @cached_property
    def sizes(self) -> dict[str, float]:
        """By Aer's methods: about the numbers that each gate works through, within the limits."""
        names = {getattr(action.operation, "name", None) for action in self.actions}
        if "multiplexer" in names or self.pure_width <= _BUNDLE:
            return {"statevector": 2.0**self.pure_width}
        width = self._schedule[2]
        # The bound on the bonds is often loose, so a large one is still tried before a refusal.
        sizes = {MPS: 2e4 + 8.0 ** min(self.entanglement + 1, 7)}
        if any(a.kraus is not None and a.kraus[:, 0].size > _DILATION for a in self.actions):
            return {"density_matrix": 4.0**width}
        if self.pure_width <= limits.STATEVECTOR_QUBITS:
            sizes["statevector"] = 2.0**self.pure_width
        if width <= limits.NOISY_QUBITS:
            sizes["density_matrix"] = 4.0**width
        return sizes

    @property
    def cost(self) -> float:
        """About the nanoseconds of a run."""
        return (len(self.actions) + 30) * (min(self.sizes.values()) + 2e4)

    def work(self, method: str) -> float:
        """Of one run as a statevector or a density matrix."""
        total = OVERHEAD * (len(self.actions) + 30)
        if method == "density_matrix":
            placed, _, width = self._schedule
            return total + sum(
                density_work(width, len(a.wires), a.kraus is not None) for a in placed
            )
        for operation, wires, kraus in self.actions:
            size = len(wires)
            if kraus is not None:
                size += qubits_for(len(kraus))
            elif operation.name == "multiplexer":
                size = qubits_for(len(operation.params[0]))
            elif operation.name != "unitary":
                # Aer has a kernel for each standard gate.
                size = 1
            total += statevector_work(self.pure_width, size)
        return total

    def mixed(self) -> tuple[QuantumCircuit, list[int]]:
        """The circuit for a density matrix, and its observed qubits."""
        placed, observed, width = self._schedule
        channels = (
            a if a.kraus is None else a._replace(operation=superop(a.kraus)) for a in placed
        )
        return _circuit(channels, range(width)), observed

    @cached_property
    def _purified(self) -> tuple[list[Action], dict[int, int]]:
        """Unitary actions, and a qubit for each wire, with late wires beside their partners."""
        actions, ancillas = [], count(-1, -1)
        for action in self.actions:
            own = 0 if action.kraus is None else qubits_for(len(action.kraus))
            actions.append(
                action._replace(wires=(*action.wires, *(next(ancillas) for _ in range(own))))
            )
        place: dict[int, tuple[int, int]] = {}
        for action in actions:
            anchor = min(wire for wire in action.wires if wire >= 0)
            for wire in action.wires if len(action.wires) > 1 else ():
                late = wire < 0 or wire >= self.num_qubits
                home = place.get(anchor, (anchor,))[0] if late else wire
                place.setdefault(wire, (home, len(place) * late))
        wires = {wire for action in actions for wire in action.wires}.union(self.observed)
        return actions, dict(zip(sorted(wires, key=lambda w: place.get(w, (w, 0))), count()))

    def pure(self) -> tuple[QuantumCircuit, list[int]]:
        """The circuit for a statevector or a matrix product state, and its observed qubits."""
        actions, qubit_of = self._purified
        unitary = (
            a if a.kraus is None else a._replace(operation=purified(a.kraus)) for a in actions
        )
        return _circuit(unitary, qubit_of), [qubit_of[wire] for wire in self.observed]

    @cached_property
    def entanglement(self) -> int:
        """A bound on the logarithm of the largest bond of a matrix product state."""
        actions, qubit_of = self._purified
        steps = np.zeros(len(qubit_of) + 1, dtype=int)
        for action in actions:
            qubits = [qubit_of[wire] for wire in action.wires]
            bits = 1 if getattr(action.operation, "name", "") in _RANK_TWO else len(qubits)
            steps[min(qubits)] += bits
            steps[max(qubits)] -= bits
        sides = np.arange(1, len(steps) + 1)
        return int(np.min([steps.cumsum(), sides, len(qubit_of) - sides], axis=0).max())


def split(
    actions: list[Action], supports: Sequence[tuple[int, ...]], num_qubits: int
) -> list[Subcircuit]:
    """The cheapest cones that cover the supports."""
    light_cones = LightCones(dict.fromkeys(wires, "X") for wires in supports)
    masks = [light_cones.cross(action.wires) for action in reversed(actions)][::-1]

    def cone(indices: Iterable[int], members: list[int]) -> Subcircuit:
        observed = sorted({wire for member in members for wire in supports[member]})
        return Subcircuit(
            [actions[index] for index in sorted(indices)], observed, members, num_qubits
        )

    whole = cone((index for index, mask in enumerate(masks) if mask), list(range(len(supports))))
    overlapping = sum(mask.bit_count() for mask in masks) > 16 * len(actions)
    if min(whole.sizes.values()) <= 4**6 or (overlapping and whole.entanglement <= 5):
        return [whole]
    own = positions_in_cones(masks, len(supports))
    bundles: list[tuple[set[int], set[int], list[int]]] = []
    for number in sorted(
        range(len(supports)), key=lambda n: (min(supports[n], default=0), -len(own[n]))
    ):
        used = {wire for index in own[number] for wire in actions[index].wires}.union(
            supports[number]
        )
        if not bundles or len(used | bundles[-1][1]) > max(_BUNDLE, len(bundles[-1][1])):
            bundles.append((set(), set(), []))
        bundles[-1][0].update(own[number])
        bundles[-1][1].update(used)
        bundles[-1][2].append(number)
    cones = [cone(indices, members) for indices, _, members in bundles]
    return cones if sum(part.cost for part in cones) < whole.cost else [whole]


def _circuit(actions: Iterable[Action], qubit_of: Any) -> QuantumCircuit:
    circuit = QuantumCircuit(len(qubit_of))
    qubits = list(circuit.qubits)
    for operation, wires, _ in actions:
        circuit.append(
            CircuitInstruction(operation, [qubits[qubit_of[w]] for w in wires]), copy=False
        )
    return circuit
