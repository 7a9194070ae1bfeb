"""Fitting a transpiled circuit to a device's optional instructions: ``rzz`` and faster resets.

Devices calibrate ``rzz`` only for angles from 0 to π/2, so other angles are folded into that range.
A gate whose angle is an unbound parameter of the user's has no known range, and must avoid ``rzz``.
"""

from __future__ import annotations

from collections.abc import Set
from functools import cache, partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Instruction, Parameter, ParameterExpression, Reset
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import TransformationPass
from qiskit.transpiler.passes.utils import control_flow

from ...circuit.decompositions.fractional import fold_rzz
from ..target.description import TargetDescription


class OpenUnboundGates(TransformationPass):
    """Replace two-qubit gates with parameters by their definitions, so that none becomes ``rzz``.

    An ``rzz`` whose angle is one of the ``safe`` parameters, which we keep in range, is left alone.
    """

    def __init__(self, safe: Set[Parameter]) -> None:
        super().__init__()
        self._safe = safe

    @control_flow.trivial_recurse
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Rewrite a circuit whose gates act on at most two qubits."""
        while nodes := [node for node in dag.two_qubit_ops() if self._is_unsafe(node)]:
            for node in nodes:
                dag.substitute_node_with_dag(node, circuit_to_dag(node.op.definition))
        return dag

    def _is_unsafe(self, node: DAGOpNode) -> bool:
        if node.is_control_flow() or not node.is_parameterized() or node.op.definition is None:
            return False
        return node.name != "rzz" or node.params[0] not in self._safe


def unbound_rzz(circuit: QuantumCircuit) -> set[ParameterExpression]:
    """The angles of the circuit's ``rzz`` gates that still hold parameters."""
    return {item.params[0] for item in circuit.get_instructions("rzz") if item.is_parameterized()}


def with_rzz_in_range(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with each numeric ``rzz`` angle folded into 0 to π/2.

    Qiskit does this only for a target that states the bounds.
    """
    if not any(_is_outside(item) for item in circuit.get_instructions("rzz")):
        return circuit
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name != "rzz" or not _is_outside(item):
            result.append(item, copy=False)
            continue
        angle, is_negated, is_odd = fold_rzz(np.array(float(item.params[0])))
        if is_negated:
            result.x(item.qubits[0])
        result.rzz(float(angle), *item.qubits)
        if is_negated:
            result.x(item.qubits[0])
        if is_odd:
            result.rz(np.pi, item.qubits)
    return result


def _is_outside(item: CircuitInstruction) -> bool:
    return not item.is_parameterized() and not 0 <= float(item.params[0]) <= np.pi / 2 + 1e-10


def best_reset(target: TargetDescription, qubit: int) -> Instruction:
    """The fastest reset of a physical qubit that the primitive can run.

    A device's own kinds, such as ``reset_2``, fail in a simulator, whose target does not list them.
    """
    device = target.device
    if device is None or device.target is None:
        return Reset()
    seconds = {}
    for name in ("reset", *sorted(target.instructions.extra)):
        if name.startswith("reset") and (known := device.calibrations(name).get((qubit,))):
            seconds[name] = known.seconds or float("inf")
    if not seconds:
        return Reset()
    return device.target.operation_from_name(min(seconds, key=seconds.__getitem__))


def with_best_resets(circuit: QuantumCircuit, target: TargetDescription) -> QuantumCircuit:
    """Change the resets of a transpiled circuit in place, unless it has been scheduled."""
    names = circuit.count_ops()
    if target.instructions.extra and "reset" in names and "delay" not in names:
        best = cache(partial(best_reset, target))
        for position, item in enumerate(circuit.data):
            if item.name == "reset":
                qubit = circuit.find_bit(item.qubits[0]).index
                circuit.data[position] = item.replace(operation=best(qubit))
    return circuit
