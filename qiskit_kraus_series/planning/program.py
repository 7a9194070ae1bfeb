"""A user's circuit as a flat list of statements, with its parameter values checked."""

from __future__ import annotations

from collections.abc import Iterable, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression

from ..circuit.diagonal_gates import DiagonalContractionGate
from ..circuit.evolution import LindbladEvolution, check_direction, check_span
from ..circuit.flattening import (
    CLASSICAL,
    Statement,
    as_circuit,
    defer_measurements,
    flatten,
    inner_statements,
    parameters_of,
)
from ..circuit.lowering import NOISE_INSTRUCTIONS
from ..device.target.description import TargetDescription
from ..exceptions import InputError
from ..model.memory.baths import warn_of_fresh_baths
from ..model.numbers import read_reals, read_times
from ..model.system import depends_on_time, memories_of
from ..model.varying.expressions import evaluate
from ..model.varying.points import Points
from ..pauli.light_cones import LightCones
from ..results.records import values_of_pub


class Past(NamedTuple):
    """The backward light cone of some wires: its statements' positions, and all their wires."""

    positions: frozenset[int]
    wires: frozenset[int]


@dataclass(frozen=True, eq=False)
class Program:
    """The circuit of a PUB, flattened so that every evolution is a statement of its own.

    A *wire* is one of the user's qubits, or a further qubit that stands in for a reset or a
    measurement that the primitive cannot follow.

    Attributes:
        circuit: A copy of the user's circuit.
        statements: Its operations, in order, on wires.
        num_wires: The number of wires.
        outputs: For each of the user's qubits, the wire on which it ends.
        channels: The positions of the statements that are expanded into terms: evolutions, and
            noise instructions that the primitive cannot run.
        plain: The circuit to hand on unchanged. It is ``None`` if there are channels, or if the
            primitive would give a wrong result for it.
        values: The values of the circuit's parameters, by (binding, parameter).
        shape: The shape of the PUB's array of bindings.
    """

    circuit: QuantumCircuit
    statements: list[Statement]
    num_wires: int
    outputs: list[int]
    channels: list[int]
    plain: QuantumCircuit | None
    values: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def read(cls, pub: Any, target: TargetDescription) -> Program:
        """Return the program of a coerced PUB, or raise if a parameter value is out of range."""
        circuit, bindings, allowed = pub.circuit.copy(), pub.parameter_values, target.instructions
        values = read_times(values_of_pub(pub), "parameter_values (times included)")
        flat = flatten(circuit, matrices=allowed.gates_mean_matrices, boxes=allowed.takes_boxes)
        warn_of_fresh_baths(
            (memories_of(s.operation.system), s.wires) for s in flat if s.is_evolution
        )
        statements, num_wires = flat, circuit.num_qubits
        if not allowed.supports_mid_circuit_measure:
            statements, num_wires = defer_measurements(flat, circuit)
        statements, outputs, num_wires = _without_unsafe_resets(statements, num_wires, target)
        fanned_out = set() if _runs_noise(target, flat, circuit) else NOISE_INSTRUCTIONS
        channels = [
            position
            for position, statement in enumerate(statements)
            if statement.is_evolution or statement.operation.name in fanned_out
        ]
        plain = None
        if not channels and (target.is_sampler or num_wires == circuit.num_qubits):
            plain = circuit if _is_unchanged(flat, circuit) else as_circuit(flat, circuit)
        outputs = outputs[: circuit.num_qubits]
        program = cls(
            circuit, statements, num_wires, outputs, channels, plain, values, bindings.shape
        )
        program._check()
        return program

    @cached_property
    def active_wires(self) -> set[int]:
        """The wires that anything but a barrier or a delay acts on."""
        acting = (s for s in self.statements if not s.is_marker and s.operation.name != "delay")
        return {wire for statement in acting for wire in statement.wires}

    def past(self, ends: Iterable[int]) -> Past:
        """Return the backward light cone of these wires through the user's own statements.

        Channels are left out. Barriers, boxes and whatever is classical belong to every past.
        """
        positions, wires, channels = set(), set(ends), set(self.channels)
        cone = LightCones([dict.fromkeys([*wires, CLASSICAL], "X")])
        for position, statement in reversed(list(enumerate(self.statements))):
            always = (CLASSICAL,) if statement.is_marker else ()
            if statement.operation.name == "barrier":
                positions.add(position)
            elif position not in channels and cone.cross((*statement.cone_wires, *always)):
                positions.add(position)
                wires.update(statement.wires)
        return Past(frozenset(positions), frozenset(wires))

    def wires_behind(self, ends: Set[int]) -> frozenset[int]:
        """Return the wires in the past of ``ends``. It is fast when asked about many sets."""
        known = self._wires_behind
        known |= {wire: self.past({wire}).wires for wire in ends if wire not in known}
        return frozenset().union(*(known[wire] for wire in ends))

    @cached_property
    def _wires_behind(self) -> dict[int, frozenset[int]]:
        return {}

    @cached_property
    def is_truncated(self) -> bool:
        """Whether a series is cut at an order, and so does not keep the trace."""
        evolutions = (s.operation for s in self.statements if s.is_evolution)
        return any(op.synthesis and op.synthesis.order is not None for op in evolutions)

    @cached_property
    def gate_parameters(self) -> list[Parameter]:
        """The parameters that appear outside evolutions."""
        used = {
            p
            for statement in self.statements
            if not statement.is_evolution
            for p in parameters_of(statement.operation)
        }
        return [parameter for parameter in self.circuit.parameters if parameter in used]

    @cached_property
    def _outline(self) -> list[Any]:
        def exact(statement: Statement) -> list[Any]:
            values = () if statement.is_evolution else getattr(statement.operation, "params", ())
            return [v for v in values if isinstance(v, (int, float, complex, ParameterExpression))]

        statements = [
            (s.operation.name, getattr(s.operation, "label", None), s.wires, s.clbits, exact(s))
            for s in self.statements
        ]
        return [
            self.circuit.layout is None,
            self.outputs,
            self.channels,
            self.circuit.clbits,
            self.circuit.cregs,
            statements,
        ]

    def same_gates(self, other: Program) -> bool:
        """Whether the two programs differ at most in their evolutions and global phases."""
        return self._outline == other._outline and all(
            mine.is_evolution or _same(mine.operation, theirs.operation)
            for mine, theirs in zip(self.statements, other.statements)
        )

    @cached_property
    def columns(self) -> dict[Parameter, np.ndarray]:
        """The values of each parameter, by binding."""
        return dict(zip(self.circuit.parameters, self.values.T))

    @cached_property
    def points(self) -> dict[int, Points]:
        """For the position of each channel, its point at each binding."""
        count, points = len(self.values), {}
        for index in self.channels:
            evolution, table = self.statements[index].operation, np.zeros((count, 2))
            if self.statements[index].is_evolution:
                table = self._table(evolution)
            points[index] = Points(table)
        return points

    def _table(self, evolution: LindbladEvolution) -> np.ndarray:
        """Return an evolution's start, parameter values and time, with a row for each binding."""
        count, system, name = len(self.values), evolution.system, f"time ({evolution.time})"
        times = evaluate(evolution.time, self.columns, count)
        # An infinite time must be asked for, and not come from a division by 0.
        given = [self.columns[p] for p in getattr(evolution.time, "parameters", ())]
        if given:
            read_reals(times[~np.isinf(given).any(axis=0)], name, signed=True)
        times = read_times(times, name)
        for extreme in (times.min(initial=0.0), times.max(initial=0.0)):
            check_direction(system, extreme)
        start = evolution.start if depends_on_time(system) else 0.0
        others = [
            read_reals(evaluate(value, self.columns, count), f"The value of {value}", signed=True)
            for value in (start, *system.parameters)
        ]
        check_span(system, others[0], times)
        return np.column_stack([*others, times])

    def _check(self) -> None:
        """Refuse bad parameter values now, before a job stands for them."""
        self.points  # noqa: B018
        for parameter in self.gate_parameters if np.isinf(self.values).any() else ():
            read_reals(self.columns[parameter], f"parameter_values for {parameter}", signed=True)
        for statement in self.statements if self.columns else ():
            for inner in (statement, *inner_statements(statement.operation)):
                _check_contraction(inner.operation, self.columns, len(self.values))


def _without_unsafe_resets(
    statements: list[Statement], num_wires: int, target: TargetDescription
) -> tuple[list[Statement], list[int], int]:
    """Replace each reset that the primitive cannot follow by a fresh wire, and drop idle ones.

    Returns:
        The statements, the wire on which each given wire ends, and the number of all wires.
    """
    outputs, kept, used = list(range(num_wires)), [], set[int]()
    for statement in statements:
        wires = tuple(outputs[wire] for wire in statement.wires)
        is_reset = statement.operation.name == "reset"
        if is_reset and wires[0] not in used and not (target.backend and target.has("reset")):
            continue
        if is_reset and not target.instructions.follows_resets:
            # A simulator of pure states would pick one branch, so a new wire takes over.
            outputs[statement.wires[0]] = num_wires
            num_wires += 1
            continue
        kept.append(statement._replace(wires=wires))
        if not statement.is_marker:
            used.update(wires)
    return kept, outputs, num_wires


def _runs_noise(target: TargetDescription, flat: list[Statement], circuit: QuantumCircuit) -> bool:
    """Whether noise instructions get through any pass manager, and the primitive then runs them."""
    noise = [statement for statement in flat if statement.operation.name in NOISE_INSTRUCTIONS]
    if not noise or not target.instructions.follows_noise:
        return False
    return target.compiler is None or target.compiler.accepts(as_circuit(noise, circuit))


def _is_unchanged(flat: list[Statement], circuit: QuantumCircuit) -> bool:
    names = [statement.operation.name for statement in flat]
    is_rewritten = any(statement.rewritten for statement in flat)
    return names == [item.name for item in circuit.data] and not is_rewritten


def _same(mine: Operation, theirs: Operation) -> bool:
    """Whether two operations are exactly equal. Qiskit takes matrices within 1e-8 for equal."""
    arrays = zip(getattr(mine, "params", ()), getattr(theirs, "params", ()))
    return mine == theirs and all(
        np.array_equal(a, b) for a, b in arrays if isinstance(a, np.ndarray)
    )


def _check_contraction(op: Operation, columns: dict[Parameter, np.ndarray], count: int) -> None:
    """Raise if a binding takes an entry of a diagonal contraction out of [-1, 1]."""
    if not isinstance(getattr(op, "base_gate", op), DiagonalContractionGate):
        return
    for entry in op.params:
        if parameters_of(op) <= set(columns):
            found = evaluate(entry, columns, count)
            if not (np.abs(found) <= 1).all():
                raise InputError(
                    f"A DiagonalContractionGate's value {entry} is bound to "
                    f"{found[np.argmax(np.abs(found))]:.16g}, but must lie in [-1, 1]."
                )
