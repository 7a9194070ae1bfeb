"""A user's circuit as a flat list of steps, with its evolutions in plain view."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    Gate,
    Instruction,
    Operation,
    Parameter,
    ParameterExpression,
)

from ..circuit.evolution import NAME, LindbladEvolution, check_direction
from ..circuit.lowering import NOISE_INSTRUCTIONS, SIMULATOR_GATES
from ..exceptions import InputError
from ..systems.numbers import read_reals


class Step(NamedTuple):
    """An operation as it was when read; ``source`` is the user's object, unless it is standard."""

    operation: Operation
    wires: tuple[int, ...]
    clbits: tuple[int, ...]
    source: Operation | None

    @property
    def is_evolution(self) -> bool:
        return isinstance(self.operation, LindbladEvolution)

    @property
    def is_classical(self) -> bool:
        op = self.operation
        return bool(self.clbits) or op.name == "store" or isinstance(op, ControlFlowOp)


@dataclass(frozen=True, eq=False)
class Program:
    """``outputs[q]`` is the wire on which the user's qubit q ends."""

    circuit: QuantumCircuit
    steps: list[Step]
    num_wires: int
    outputs: list[int]

    @classmethod
    def read(cls, circuit: QuantumCircuit, fresh_wires: bool) -> Program:
        """With ``fresh_wires`` a reset moves to a new wire: simulators would pick one branch."""
        num_wires, outputs = circuit.num_qubits, list(range(circuit.num_qubits))
        steps: list[Step] = []
        used: set[int] = set()
        for step in _flatten(circuit, range(circuit.num_qubits), range(circuit.num_clbits)):
            if step.operation.name == "reset" and fresh_wires:
                if outputs[step.wires[0]] in used:
                    outputs[step.wires[0]], num_wires = num_wires, num_wires + 1
                continue
            steps.append(step._replace(wires=tuple(outputs[qubit] for qubit in step.wires)))
            if step.operation.name != "barrier":
                used.update(steps[-1].wires)
        return cls(circuit.copy(), steps, num_wires, outputs)

    @cached_property
    def evolutions(self) -> list[int]:
        """The positions of the steps that are evolutions."""
        return [index for index, step in enumerate(self.steps) if step.is_evolution]

    @property
    def branches(self) -> bool:
        """Whether a simulator of pure states would have to pick outcomes at random."""
        return any(map(_branches, self.steps))

    @cached_property
    def gate_parameters(self) -> list[Parameter]:
        """The parameters that appear outside evolutions."""
        used: set[Parameter] = set()
        for step in self.steps:
            for value in () if step.is_evolution else getattr(step.operation, "params", ()):
                used.update(getattr(value, "parameters", ()))
        return [parameter for parameter in self.circuit.parameters if parameter in used]

    @cached_property
    def _outline(self) -> list[Any]:
        def exact(step: Step) -> list[Any]:
            values = () if step.is_evolution else getattr(step.operation, "params", ())
            return [v for v in values if isinstance(v, (int, float, complex, ParameterExpression))]

        steps = [
            (s.operation.name, getattr(s.operation, "label", None), s.wires, s.clbits, exact(s))
            for s in self.steps
        ]
        return [self.outputs, self.circuit.clbits, self.circuit.cregs, steps]

    def same_gates(self, other: Program) -> bool:
        """Whether the two differ at most in their evolutions and global phases."""
        return self._outline == other._outline and all(
            mine.is_evolution or mine.source is theirs.source or mine.operation == theirs.operation
            for mine, theirs in zip(self.steps, other.steps)
        )

    def times(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """Each evolution's time for each row of parameter values."""
        columns = {parameter: k for k, parameter in enumerate(self.circuit.parameters)}
        times = {}
        for index in self.evolutions:
            evolution = self.steps[index].operation
            times[index] = read_reals(
                _evaluate(evolution.time, columns, values), "time", signed=True
            )
            check_direction(evolution.system, times[index].min(initial=0.0))
        return times


def read_values(pub: Any) -> np.ndarray:
    """A PUB's parameter values with one row per binding, in the order of its circuit."""
    values = pub.parameter_values.as_array(pub.circuit.parameters)
    values = values.reshape(pub.parameter_values.size, pub.circuit.num_parameters)
    return read_reals(values, "parameter_values (times included)", signed=True)


def _evaluate(time: Any, columns: dict[Parameter, int], values: np.ndarray) -> np.ndarray:
    if isinstance(time, Parameter):
        return values[:, columns[time]]
    if not isinstance(time, ParameterExpression):
        return np.full(len(values), time)
    parameters = list(time.parameters)
    rows, inverse = np.unique(
        values[:, [columns[p] for p in parameters]], axis=0, return_inverse=True
    )
    try:
        results = [time.bind_all(dict(zip(parameters, row))) for row in rows.tolist()]
    except (ZeroDivisionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"time is {time}, which has no finite value for some parameter values."
        ) from error
    return np.array(results)[inverse.ravel()]


def _flatten(
    circuit: QuantumCircuit, wires: Sequence[int], clbits: Sequence[int]
) -> Iterator[Step]:
    wire_of, clbit_of = dict(zip(circuit.qubits, wires)), dict(zip(circuit.clbits, clbits))
    for item in circuit.data:
        op = item.operation
        where = tuple(wire_of[q] for q in item.qubits), tuple(clbit_of[c] for c in item.clbits)
        if item.is_standard_gate():
            yield Step(op, *where, None)
        elif _is_wrapper(op):
            yield from _flatten(op.definition, *where)
        else:
            _check(op)
            yield Step(op.copy() if isinstance(op, Instruction) else op, *where, op)


def _inner_steps(op: Operation) -> Iterator[Step]:
    """The steps inside control flow or under a modifier."""
    inside = list(op.blocks) if isinstance(op, ControlFlowOp) else []
    if isinstance(op, AnnotatedOperation):
        inside.append(QuantumCircuit(op.base_op.num_qubits, op.base_op.num_clbits))
        inside[0].append(op.base_op, inside[0].qubits, inside[0].clbits)
    for block in inside:
        yield from _flatten(block, range(block.num_qubits), range(block.num_clbits))


def _branches(step: Step) -> bool:
    random = {"reset", *NOISE_INSTRUCTIONS}
    inner = _inner_steps(step.operation)
    return bool(step.clbits) or any(s.operation.name in random or _branches(s) for s in inner)


def _is_wrapper(op: Operation) -> bool:
    """Whether to look inside. Library gates stay whole, for the transpiler to synthesize."""
    if not isinstance(op, Instruction) or (isinstance(op, Gate) and type(op) is not Gate):
        return False
    is_native = op.name in SIMULATOR_GATES and type(op) not in (Gate, Instruction)
    return not is_native and op.definition is not None


def _check(op: Operation) -> None:
    if op.name == NAME and not isinstance(op, LindbladEvolution):
        raise InputError(
            "The circuit holds a lindblad_evolution without its system, as QPY leaves it. Append "
            "the LindbladEvolution again, or store the circuit with pickle."
        )
    if any(step.is_evolution for step in _inner_steps(op)):
        raise InputError(
            f"The circuit has a LindbladEvolution inside control flow or a modifier ({op.name}). "
            "Its terms are recombined over whole circuits: move it outside, and write loops out."
        )
