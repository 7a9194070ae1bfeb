"""Reading a circuit as a list of gates and channels on wires.

A wire is a qubit between two resets: a reset ends one wire and starts a new one in |0⟩. So the
simulation methods need not know resets, and a light cone stops at each.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression

from ...circuit.dense import CHANNELS, DILATIONS, STINESPRING, Channels
from ...circuit.flattening import parameters_of
from ...circuit.lowering import NOISE_INSTRUCTIONS, kraus_operators
from ...model.sites import qubits_for
from .dilations import FilteredOperators


class OpenChoice(NamedTuple):
    """A channel that is chosen only once a parameter's value is known.

    For the value n, its Kraus operators are ``table[choices[n]]``.
    """

    table: np.ndarray
    choices: np.ndarray
    parameter: Parameter

    def operators(self, values: Mapping[Any, float]) -> np.ndarray:
        return self.table[self.choices[round(values[self.parameter])]]


class Action(NamedTuple):
    """A gate or a channel on some wires, of which the first is the lowest bit of its matrices.

    Attributes:
        operation: A Qiskit gate, an ``OpenChoice``, ``FilteredOperators``, or ``None``.
        wires: The wires that it acts on.
        kraus: A channel's operators by (operator, row, column), if ``operation`` is ``None``.
        evolution: A number that the channels in the Trotter steps of one evolution share.
    """

    operation: Any
    wires: tuple[int, ...]
    kraus: np.ndarray | None = None
    evolution: int | None = None

    @property
    def name(self) -> str | None:
        """The gate's name; ``None`` for a channel."""
        return getattr(self.operation, "name", None)

    @property
    def is_channel(self) -> bool:
        return self.kraus is not None or isinstance(self.operation, OpenChoice | FilteredOperators)

    @property
    def filter_wire(self) -> int | None:
        """The last wire of ``FilteredOperators``, which reads 0 where one of them has acted."""
        return self.wires[-1] if isinstance(self.operation, FilteredOperators) else None

    def with_explicit_filter(self) -> Action:
        """Return ``FilteredOperators`` as a channel that every method takes, or else the action."""
        if self.filter_wire is None:
            return self
        return Action(None, self.wires, self.operation.as_channel())

    @property
    def parameters(self) -> set[Parameter]:
        if isinstance(self.operation, OpenChoice):
            return {self.operation.parameter}
        if self.is_channel or not self.operation.is_parameterized():
            return set()
        return parameters_of(self.operation)

    @property
    def num_ancillas(self) -> int:
        """The number of qubits that it takes to record which of a channel's operators acted."""
        return 0 if self.kraus is None else qubits_for(len(self.kraus))

    def operators(self, values: Mapping[Any, float]) -> np.ndarray:
        """Return the Kraus operators by (operator, row, column) at these parameter values."""
        if self.kraus is not None:
            return self.kraus
        gate = self.operation
        if isinstance(gate, OpenChoice):
            return gate.operators(values)
        if gate.name == "unitary":
            return gate.params[0][None]
        if gate.is_parameterized():
            gate = gate.copy()
            gate.params = [
                angle.bind_all(values) if isinstance(angle, ParameterExpression) else angle
                for angle in gate.params
            ]
        return gate.to_matrix()[None]


def wires_of(actions: Iterable[Action]) -> set[int]:
    return {wire for action in actions for wire in action.wires}


def read_actions(
    circuit: QuantumCircuit, choices: dict[Any, float]
) -> tuple[list[Action], list[int]]:
    """Return the circuit's actions, and the wire on which each qubit ends.

    ``choices`` holds the values of the parameters that choose among channels; for Trotter steps a
    value may be missing, which leaves an ``OpenChoice``.
    """
    wire_of = dict(zip(circuit.qubits, count()))
    new_wires = count(circuit.num_qubits)
    actions = []
    for position, item in enumerate(circuit.data):
        name = item.name
        wires = tuple(wire_of[qubit] for qubit in item.qubits)
        if name == "reset":
            wire_of[item.qubits[0]] = next(new_wires)
        elif name == DILATIONS:
            operators = FilteredOperators.read(item.operation)
            actions.append(Action(operators, wires[: qubits_for(len(operators.places)) + 1]))
        elif name == STINESPRING:
            table, choice = item.operation.params
            kraus = table[round(choices.get(choice, choice))]
            system_wires = wires[: qubits_for(kraus.shape[-1])]
            actions.append(Action(None, system_wires, _without_zeros(kraus)))
        elif name == CHANNELS:
            choice, channels = item.operation.params[-1], Channels.read(item.operation)
            point = choices.get(choice, choice)
            actions += _channel_actions(channels, point, wires, position)
        elif name in NOISE_INSTRUCTIONS:
            kraus = kraus_operators(item.operation)
            if not _is_identity(kraus):
                actions.append(Action(None, wires, kraus))
        elif name not in ("barrier", "delay"):
            actions.append(Action(item.operation, wires))
    return actions, list(wire_of.values())


def _channel_actions(
    channels: Channels, point: float | Parameter, wires: tuple[int, ...], evolution: int
) -> Iterator[Action]:
    """Yield the channels of a ``channels`` instruction.

    Equal channels get the same array or ``OpenChoice``, so that later work on it is done once.
    """
    known: dict[tuple[int, bytes], Action] = {}
    by_visit = []
    for kind, choices in zip(channels.kinds.tolist(), channels.choices):
        key = kind, choices.tobytes()
        if key not in known:
            table = channels.tables[kind]
            if isinstance(point, Parameter):
                known[key] = Action(OpenChoice(table, choices, point), ())
            else:
                known[key] = Action(None, (), _without_zeros(table[choices[round(point)]]))
        by_visit.append(known[key])
    for visit, qubits in zip(channels.visits.tolist(), channels.qubits.tolist()):
        operation, _, kraus, _ = by_visit[visit]
        own_wires = tuple([wires[qubit] for qubit in qubits if qubit >= 0])
        yield Action(operation, own_wires, kraus, evolution)


def _without_zeros(kraus: np.ndarray) -> np.ndarray:
    return kraus[kraus.any(axis=(1, 2))]


def _is_identity(kraus: np.ndarray) -> bool:
    return len(kraus) == 1 and np.allclose(kraus[0], np.eye(kraus.shape[-1]), atol=0)
