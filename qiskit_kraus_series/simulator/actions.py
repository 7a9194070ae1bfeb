"""A circuit as gates and channels on wires that are never reset."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from ..circuit.dense import DILATIONS, STINESPRING
from ..circuit.lowering import NOISE_INSTRUCTIONS, kraus_operators
from ..systems.padding import qubits_for
from .dense import dilations


class Action(NamedTuple):
    """A gate's ``operation``, or else a channel's operators as ``kraus[operator, row, column]``."""

    operation: Any
    wires: tuple[int, ...]
    kraus: np.ndarray | None = None

    @property
    def name(self) -> str | None:
        """The gate's name; ``None`` for a channel."""
        return getattr(self.operation, "name", None)

    @property
    def num_ancillas(self) -> int:
        """The qubits that record which of a channel's operators acted."""
        return 0 if self.kraus is None else qubits_for(len(self.kraus))


def wires_of(actions: Iterable[Action]) -> set[int]:
    return {wire for action in actions for wire in action.wires}


def read_actions(
    circuit: QuantumCircuit, choices: dict[Any, float]
) -> tuple[list[Action], list[int]]:
    """The circuit with a new wire for each reset, and the wire on which each qubit ends.

    ``choices`` holds the values of the parameters that choose among channels.
    """
    wire_of = dict(zip(circuit.qubits, count()))
    new_wires = count(circuit.num_qubits)
    actions = []
    for item in circuit.data:
        name = item.name
        wires = tuple(wire_of[qubit] for qubit in item.qubits)
        if name == "reset":
            wire_of[item.qubits[0]] = next(new_wires)
        elif name == DILATIONS:
            for operation, positions in dilations(item.operation):
                actions.append(Action(operation, tuple(wires[k] for k in positions)))
        elif name == STINESPRING:
            channels, choice = item.operation.params
            kraus = channels[round(choices.get(choice, choice))]
            system_wires = wires[: qubits_for(kraus.shape[-1])]
            is_nonzero = kraus.any(axis=(1, 2))
            actions.append(Action(None, system_wires, kraus[is_nonzero]))
        elif name in NOISE_INSTRUCTIONS:
            kraus = kraus_operators(item.operation)
            if not _is_identity(kraus):
                actions.append(Action(None, wires, kraus))
        elif name not in ("barrier", "delay"):
            actions.append(Action(item.operation, wires))
    return actions, list(wire_of.values())


def _is_identity(kraus: np.ndarray) -> bool:
    return len(kraus) == 1 and np.allclose(kraus[0], np.eye(kraus.shape[-1]), atol=0)
