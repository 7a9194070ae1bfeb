"""A user's circuit with its parameter values, and its evolutions in plain view."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Operation, Parameter, ParameterExpression

from ..circuit.diagonal_gates import DiagonalContractionGate
from ..circuit.evolution import check_direction
from ..circuit.lowering import NOISE_INSTRUCTIONS
from ..exceptions import InputError
from ..systems.expressions import evaluate
from ..systems.numbers import read_reals
from .flattening import Step, as_circuit, defer_measurements, flatten, inner_steps
from .traits import Traits


@dataclass(frozen=True, eq=False)
class Program:
    """``outputs[q]`` is the wire on which the user's qubit q ends.

    ``channels`` are the positions of the steps that are fanned out into terms. ``plain`` is the
    circuit to hand on if there are none, or ``None`` if the primitive would misjudge it.
    """

    circuit: QuantumCircuit
    steps: list[Step]
    num_wires: int
    outputs: list[int]
    channels: list[int]
    plain: QuantumCircuit | None

    @classmethod
    def read(cls, circuit: QuantumCircuit, traits: Traits) -> Program:
        circuit = circuit.copy()
        flat = flatten(circuit, matrices=traits.matrices, boxes=traits.boxes)
        same = [step.operation.name for step in flat] == [item.name for item in circuit.data]
        same &= not any(step.rewritten for step in flat)
        steps, num_wires = flat, circuit.num_qubits
        if not traits.measures:
            steps, num_wires = defer_measurements(flat, circuit)
        outputs = list(range(num_wires))
        moved: list[Step] = []
        used: set[int] = set()
        for step in steps:
            wires = tuple(outputs[wire] for wire in step.wires)
            if step.operation.name == "reset" and wires[0] not in used and traits.backend is None:
                continue
            if step.operation.name == "reset" and not traits.resets:
                # A simulator of pure states would pick one branch.
                outputs[step.wires[0]], num_wires = num_wires, num_wires + 1
                continue
            moved.append(step._replace(wires=wires))
            used.update(() if step.is_marker else wires)
        channels = [
            index
            for index, step in enumerate(moved)
            if step.is_evolution or (step.operation.name in NOISE_INSTRUCTIONS and not traits.noise)
        ]
        plain = None
        if not channels and (traits.is_sampler or num_wires == circuit.num_qubits):
            plain = circuit if same else as_circuit(flat, circuit)
        return cls(circuit, moved, num_wires, outputs[: circuit.num_qubits], channels, plain)

    @cached_property
    def gate_parameters(self) -> list[Parameter]:
        """The parameters that appear outside evolutions."""
        used = {
            p for step in self.steps if not step.is_evolution for p in _parameters(step.operation)
        }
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
        return [self.outputs, self.channels, self.circuit.clbits, self.circuit.cregs, steps]

    def same_gates(self, other: Program) -> bool:
        """Whether the two differ at most in their evolutions and global phases."""
        return self._outline == other._outline and all(
            mine.is_evolution or _same(mine.operation, theirs.operation)
            for mine, theirs in zip(self.steps, other.steps)
        )

    def times(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """Each channel's time for each row of parameter values, which are checked on the way."""
        columns, times = dict(zip(self.circuit.parameters, values.T)), {}
        for index in self.channels:
            evolution, times[index] = self.steps[index].operation, np.zeros(len(values))
            if self.steps[index].is_evolution:
                found = evaluate(evolution.time, columns, len(values))
                times[index] = read_reals(found, f"time ({evolution.time})", signed=True)
                check_direction(evolution.system, times[index].min(initial=0.0))
        for step in self.steps if columns else ():
            for inner in (step, *inner_steps(step.operation)):
                _check_contraction(inner.operation, columns, len(values))
        return times


def read_values(pub: Any) -> np.ndarray:
    """A PUB's parameter values with one row per binding, in the order of its circuit."""
    values = pub.parameter_values.as_array(pub.circuit.parameters)
    values = values.reshape(pub.parameter_values.size, pub.circuit.num_parameters)
    return read_reals(values, "parameter_values (times included)", signed=True)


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
