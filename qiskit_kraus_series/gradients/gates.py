"""Gates with a knob for each angle, and the shift rule that is exact for it."""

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
from ..circuit.flattening import Statement, as_circuit, flatten, inner_statements
from ..device.target.description import Instructions
from ..exceptions import InputError
from .knobs.table import Knobs
from .rules import Rule, shift_rule

_PLAIN = shift_rule(1.0, 1)
_CONTROLLED = shift_rule(0.5, 2)
_AXIS = shift_rule(1.0, 2)
"""For an angle that turns the axis of a rotation, and so acts before it and after."""

_RULES: dict[type, tuple[Rule, ...]] = {
    **dict.fromkeys((library.RXGate, library.RYGate, library.RZGate), (_PLAIN,)),
    **dict.fromkeys((library.RXXGate, library.RYYGate, library.RZZGate), (_PLAIN,)),
    **dict.fromkeys((library.RZXGate, library.PhaseGate, library.U1Gate), (_PLAIN,)),
    **dict.fromkeys((library.CPhaseGate, library.CU1Gate), (_PLAIN,)),
    **dict.fromkeys((library.CRXGate, library.CRYGate, library.CRZGate), (_CONTROLLED,)),
    **dict.fromkeys((library.XXPlusYYGate, library.XXMinusYYGate), (_CONTROLLED, _AXIS)),
    **dict.fromkeys((library.UGate, library.U3Gate), (_PLAIN,) * 3),
    library.U2Gate: (_PLAIN,) * 2,
    library.RGate: (_PLAIN, _AXIS),
    library.CU3Gate: (_CONTROLLED, _PLAIN, _PLAIN),
    library.CUGate: (_CONTROLLED, _PLAIN, _PLAIN, _PLAIN),
}
"""By angle. Any other gate is written out in these."""


class Gates:
    """Rewrites statements. ``rules`` then holds that of each knob which is an angle."""

    def __init__(self, knobs: Knobs, allowed: Instructions) -> None:
        self._knobs, self._allowed = knobs, allowed
        self.rules: dict[int, Rule] = {}

    def statements(self, circuit: QuantumCircuit) -> list[Statement]:
        allowed = self._allowed
        return flatten(circuit, matrices=allowed.gates_mean_matrices, boxes=allowed.takes_boxes)

    def rewritten(self, statement: Statement) -> Iterator[Statement]:
        op = statement.operation
        if not parameters_of(op) & self._knobs.columns.keys():
            yield statement
        elif type(op) in _RULES or isinstance(op, DiagonalPhaseGate):
            yield statement._replace(operation=self._with_knobs(op))
        elif isinstance(op, (IfElseOp, SwitchCaseOp)):
            yield statement._replace(operation=op.replace_blocks(map(self._block, op.blocks)))
        elif isinstance(op, ForLoopOp) and any(s.is_classical for s in inner_statements(op)):
            # A body names classical bits and variables in its own scope, so each pass keeps that.
            indices, variable, _ = op.params
            counter = None if isinstance(variable, Parameter) else variable
            for index, body in zip(indices, _bodies(op)):
                yield statement._replace(operation=ForLoopOp((index,), counter, self._block(body)))
        elif not isinstance(op, library.GlobalPhaseGate):
            for body in _bodies(op):
                for inner in self.statements(body):
                    wires = tuple(statement.wires[wire] for wire in inner.wires)
                    clbits = tuple(statement.clbits[clbit] for clbit in inner.clbits)
                    yield from self.rewritten(inner._replace(wires=wires, clbits=clbits))

    def _block(self, block: QuantumCircuit) -> QuantumCircuit:
        statements = [new for old in self.statements(block) for new in self.rewritten(old)]
        return without_phase(statements, block)

    def _with_knobs(self, op: Any) -> Operation:
        angles = list(op.params)
        for index, rule in enumerate(_RULES.get(type(op), (_PLAIN,) * len(angles))):
            if getattr(angles[index], "parameters", None):
                self.rules[len(self._knobs.parameters)] = rule
                what = f"The angle {angles[index]} of a gate"
                angles[index] = self._knobs.add(self._knobs.read(angles[index]), what)
        if isinstance(op, DiagonalPhaseGate):
            return DiagonalPhaseGate(angles, label=op.label)
        if isinstance(op, ControlledGate):
            return type(op)(*angles, label=op.label, ctrl_state=op.ctrl_state)
        return type(op)(*angles, label=op.label)


def parameters_of(op: Operation) -> set[Any]:
    return {p for value in getattr(op, "params", ()) for p in getattr(value, "parameters", ())}


def without_phase(statements: list[Statement], like: QuantumCircuit) -> QuantumCircuit:
    """The global phase is never seen, and may hold the user's parameters."""
    circuit = as_circuit(statements, like)
    circuit.global_phase = 0
    return circuit


def _bodies(op: Any) -> list[QuantumCircuit]:
    """Circuits that do, one after another, what the operation does."""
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
