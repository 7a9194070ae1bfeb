"""Gates with an inner parameter for each angle, and the exact parameter-shift rule for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ControlledGate,
    ForLoopOp,
    IfElseOp,
    Operation,
    Parameter,
    SwitchCaseOp,
    library,
)
from qiskit.transpiler.passes import HighLevelSynthesis

from ..circuit.diagonal_gates import DiagonalPhaseGate
from ..circuit.flattening import Statement, as_circuit, flatten, inner_statements, parameters_of
from ..device.target.description import Instructions
from ..exceptions import InputError
from .parameters import InnerParameters
from .rules import DerivativeRule, parameter_shift_rule

_ROTATION = parameter_shift_rule(1.0, 1)
"""For a generator with two eigenvalues that differ by 1."""
_CONTROLLED = parameter_shift_rule(0.5, 2)
"""For a generator with the eigenvalues 0 and ±1/2."""
_AXIS = parameter_shift_rule(1.0, 2)
"""An angle that turns the axis of a rotation acts both before the rotation and after it."""

_RULES: dict[type, tuple[DerivativeRule, ...]] = {
    **dict.fromkeys((library.RXGate, library.RYGate, library.RZGate), (_ROTATION,)),
    **dict.fromkeys((library.RXXGate, library.RYYGate, library.RZZGate), (_ROTATION,)),
    **dict.fromkeys((library.RZXGate, library.PhaseGate, library.U1Gate), (_ROTATION,)),
    **dict.fromkeys((library.CPhaseGate, library.CU1Gate), (_ROTATION,)),
    **dict.fromkeys((library.CRXGate, library.CRYGate, library.CRZGate), (_CONTROLLED,)),
    **dict.fromkeys((library.XXPlusYYGate, library.XXMinusYYGate), (_CONTROLLED, _AXIS)),
    **dict.fromkeys((library.UGate, library.U3Gate), (_ROTATION,) * 3),
    library.U2Gate: (_ROTATION,) * 2,
    library.RGate: (_ROTATION, _AXIS),
    library.CU3Gate: (_CONTROLLED, _ROTATION, _ROTATION),
    library.CUGate: (_CONTROLLED, _ROTATION, _ROTATION, _ROTATION),
}
"""For each class of gate, the rule of each of its angles. Other gates are decomposed into these."""


class GateRewriter:
    """Replaces the angles that depend on the user's parameters by inner parameters.

    Attributes:
        rules: The parameter-shift rule of each inner parameter that has been made so far.
    """

    def __init__(self, inner: InnerParameters, allowed: Instructions) -> None:
        self._inner, self._allowed = inner, allowed
        self.rules: dict[Parameter, DerivativeRule] = {}

    def statements(self, circuit: QuantumCircuit) -> list[Statement]:
        """A circuit's statements, flattened as they are for a run on the wrapped primitive."""
        allowed = self._allowed
        return flatten(circuit, matrices=allowed.gates_mean_matrices, boxes=allowed.takes_boxes)

    def rewritten(self, statement: Statement) -> Iterator[Statement]:
        """Statements that equal a gate or control flow, and have a known rule for every angle."""
        op = statement.operation
        if not parameters_of(op) & self._inner.columns.keys():
            yield statement
        elif type(op) in _RULES or isinstance(op, DiagonalPhaseGate):
            yield statement._replace(operation=self._with_inner_parameters(op))
        elif isinstance(op, (IfElseOp, SwitchCaseOp)):
            yield statement._replace(
                operation=op.replace_blocks(map(self._rewritten_block, op.blocks))
            )
        elif isinstance(op, ForLoopOp) and any(s.is_classical for s in inner_statements(op)):
            # A body names classical bits and variables in its own scope, so each pass keeps that.
            indices, variable, _ = op.params
            counter = None if isinstance(variable, Parameter) else variable
            for index, body in zip(indices, _bodies(op)):
                yield statement._replace(
                    operation=ForLoopOp((index,), counter, self._rewritten_block(body))
                )
        elif not isinstance(op, library.GlobalPhaseGate):
            for body in _bodies(op):
                for part in self.statements(body):
                    wires = tuple(statement.wires[wire] for wire in part.wires)
                    clbits = tuple(statement.clbits[clbit] for clbit in part.clbits)
                    yield from self.rewritten(part._replace(wires=wires, clbits=clbits))

    def _rewritten_block(self, block: QuantumCircuit) -> QuantumCircuit:
        statements = [new for old in self.statements(block) for new in self.rewritten(old)]
        return without_phase(statements, block)

    def _with_inner_parameters(self, op: Any) -> Operation:
        angles = list(op.params)
        for index, rule in enumerate(_RULES.get(type(op), (_ROTATION,) * len(angles))):
            if getattr(angles[index], "parameters", None):
                what = f"The angle {angles[index]} of a gate"
                angles[index] = self._inner.add(self._inner.differentiate(angles[index]), what)
                self.rules[angles[index]] = rule
        if isinstance(op, DiagonalPhaseGate):
            return DiagonalPhaseGate(angles, label=op.label)
        if isinstance(op, ControlledGate):
            return type(op)(*angles, label=op.label, ctrl_state=op.ctrl_state)
        return type(op)(*angles, label=op.label)


def without_phase(statements: list[Statement], like: QuantumCircuit) -> QuantumCircuit:
    """The statements as a circuit with no global phase, which might hold the user's parameters."""
    circuit = as_circuit(statements, like)
    circuit.global_phase = 0
    return circuit


def _bodies(op: Any) -> list[QuantumCircuit]:
    """Circuits that, one after another, do what a loop or a composite gate does."""
    if isinstance(op, ForLoopOp):
        indices, variable, body = op.params
        if not {s.operation.name for s in inner_statements(op)} & {"break_loop", "continue_loop"}:
            if not (isinstance(variable, Parameter) and variable in body.parameters):
                return [body] * len(indices)
            return [body.assign_parameters({variable: index}) for index in indices]
    if isinstance(op, ControlFlowOp):
        raise InputError(
            f"A parameter stands in a {op.name} whose gates may run any number of times, so no "
            "shift rule holds. Write the loop out, or bind that parameter first."
        )
    if isinstance(op, AnnotatedOperation):
        circuit = QuantumCircuit(op.num_qubits)
        circuit.append(op, circuit.qubits)
        return [HighLevelSynthesis(qubits_initially_zero=False)(circuit)]
    if getattr(op, "definition", None) is None:
        raise InputError(
            f"A parameter stands in the instruction {op.name!r}, which has no definition in gates "
            "and so no shift rule. Bind that parameter first, by assign_parameters."
        )
    return [op.definition]
