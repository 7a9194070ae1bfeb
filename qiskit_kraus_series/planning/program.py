"""A user's circuit with its parameter values, and its evolutions in plain view."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression
from qiskit.transpiler import TranspilerError

from ..circuit.diagonal_gates import DiagonalContractionGate
from ..circuit.evolution import LindbladEvolution, check_direction, check_span
from ..circuit.flattening import (
    Statement,
    as_circuit,
    defer_measurements,
    flatten,
    inner_statements,
)
from ..circuit.lowering import NOISE_INSTRUCTIONS, TRANSPILER_LOCK
from ..exceptions import InputError
from ..systems.numbers import read_reals, read_times
from ..systems.system import depends_on_time
from ..systems.varying.expressions import evaluate
from ..systems.varying.points import Points
from .settings import Capabilities


@dataclass(frozen=True, eq=False)
class Program:
    """``outputs[q]`` is the wire on which the user's qubit q ends.

    ``channels`` are the positions of the statements that fan out into terms. ``plain`` is the
    circuit to hand on if there are none, or ``None`` if the primitive would misjudge it.
    ``values[binding]`` holds the circuit's parameters, and ``shape`` is that of the bindings.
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
    def read(cls, pub: Any, primitive: Capabilities, manager: Any) -> Program:
        circuit, bindings = pub.circuit.copy(), pub.parameter_values
        values = bindings.as_array(circuit.parameters).reshape(
            bindings.size, circuit.num_parameters
        )
        values = read_times(values, "parameter_values (times included)")
        flat = flatten(circuit, matrices=primitive.matrices, boxes=primitive.boxes)
        same = [step.operation.name for step in flat] == [item.name for item in circuit.data]
        same &= not any(step.rewritten for step in flat)
        steps, num_wires = flat, circuit.num_qubits
        if not primitive.measures:
            steps, num_wires = defer_measurements(flat, circuit)
        outputs = list(range(num_wires))
        moved: list[Statement] = []
        used: set[int] = set()
        for step in steps:
            wires = tuple(outputs[wire] for wire in step.wires)
            if (
                step.operation.name == "reset"
                and wires[0] not in used
                and primitive.backend is None
            ):
                continue
            if step.operation.name == "reset" and not primitive.resets:
                # A simulator of pure states would pick one branch.
                outputs[step.wires[0]], num_wires = num_wires, num_wires + 1
                continue
            moved.append(step._replace(wires=wires))
            used.update(() if step.is_marker else wires)
        noise = [step for step in flat if step.operation.name in NOISE_INSTRUCTIONS]
        native = primitive.noise and _is_kept(noise, circuit, manager)
        channels = [
            index
            for index, step in enumerate(moved)
            if step.is_evolution or (step.operation.name in NOISE_INSTRUCTIONS and not native)
        ]
        plain = None
        if not channels and (primitive.is_sampler or num_wires == circuit.num_qubits):
            plain = circuit if same else as_circuit(flat, circuit)
        del outputs[circuit.num_qubits :]
        program = cls(circuit, moved, num_wires, outputs, channels, plain, values, bindings.shape)
        program._check()
        return program

    @cached_property
    def gate_parameters(self) -> list[Parameter]:
        """The parameters that appear outside evolutions."""
        used = {
            p
            for step in self.statements
            if not step.is_evolution
            for p in _parameters(step.operation)
        }
        return [parameter for parameter in self.circuit.parameters if parameter in used]

    @cached_property
    def _outline(self) -> list[Any]:
        def exact(step: Statement) -> list[Any]:
            values = () if step.is_evolution else getattr(step.operation, "params", ())
            return [v for v in values if isinstance(v, (int, float, complex, ParameterExpression))]

        steps = [
            (s.operation.name, getattr(s.operation, "label", None), s.wires, s.clbits, exact(s))
            for s in self.statements
        ]
        return [
            self.circuit.layout is None,
            self.outputs,
            self.channels,
            self.circuit.clbits,
            self.circuit.cregs,
            steps,
        ]

    def same_gates(self, other: Program) -> bool:
        """Whether the two differ at most in their evolutions and global phases."""
        return self._outline == other._outline and all(
            mine.is_evolution or _same(mine.operation, theirs.operation)
            for mine, theirs in zip(self.statements, other.statements)
        )

    @cached_property
    def columns(self) -> dict[Parameter, np.ndarray]:
        return dict(zip(self.circuit.parameters, self.values.T))

    @cached_property
    def points(self) -> dict[int, Points]:
        """For each channel, its point at each binding."""
        count, points = len(self.values), {}
        for index in self.channels:
            evolution, table = self.statements[index].operation, np.zeros((count, 2))
            if self.statements[index].is_evolution:
                table = self._table(evolution)
            points[index] = Points(table)
        return points

    def _table(self, evolution: LindbladEvolution) -> np.ndarray:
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
        for step in self.statements if self.columns else ():
            for inner in (step, *inner_statements(step.operation)):
                _check_contraction(inner.operation, self.columns, len(self.values))


def _is_kept(noise: list[Statement], circuit: QuantumCircuit, manager: Any) -> bool:
    """Whether the user's pass manager lets these channels through, as one for a simulator does."""
    if noise and manager is not None:
        try:
            with TRANSPILER_LOCK:
                manager.run(as_circuit(noise, circuit))
        except TranspilerError:
            return False
    return True


def _parameters(op: Operation) -> set[Parameter]:
    return {p for value in getattr(op, "params", ()) for p in getattr(value, "parameters", ())}


def _same(mine: Operation, theirs: Operation) -> bool:
    """Qiskit takes matrices within 1e-8 for equal."""
    arrays = zip(getattr(mine, "params", ()), getattr(theirs, "params", ()))
    return mine == theirs and all(
        np.array_equal(a, b) for a, b in arrays if isinstance(a, np.ndarray)
    )


def _check_contraction(op: Operation, columns: dict[Parameter, np.ndarray], count: int) -> None:
    if not isinstance(getattr(op, "base_gate", op), DiagonalContractionGate):
        return
    for entry in op.params:
        if _parameters(op) <= set(columns):
            found = evaluate(entry, columns, count)
            if not (np.abs(found) <= 1).all():
                raise InputError(
                    f"A DiagonalContractionGate's value {entry} is bound to "
                    f"{found[np.argmax(np.abs(found))]:.16g}, but must lie in [-1, 1]."
                )
