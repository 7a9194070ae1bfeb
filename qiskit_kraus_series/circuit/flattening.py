"""A user's circuit as a flat list of statements that the wrapped primitive will run faithfully."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    BoxOp,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    Gate,
    IfElseOp,
    Instruction,
    Operation,
)
from qiskit.circuit.library import CXGate
from qiskit.exceptions import QiskitError

from ..exceptions import InputError
from .evolution import NAME, LindbladEvolution
from .exact_gates import by_matrix
from .lowering import NOISE_INSTRUCTIONS, SIMULATOR_GATES


class Statement(NamedTuple):
    """An operation as it was when read. ``rewritten`` says that it is not the user's own."""

    operation: Operation
    wires: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    rewritten: bool = False

    @property
    def is_evolution(self) -> bool:
        return isinstance(self.operation, LindbladEvolution)

    @property
    def is_classical(self) -> bool:
        op = self.operation
        return bool(self.clbits) or op.name == "store" or isinstance(op, ControlFlowOp)

    @property
    def is_marker(self) -> bool:
        """Whether the statement does nothing to the state."""
        return self.operation.name in ("barrier", BoxEdge.NAME)


class BoxEdge(Instruction):
    """Where a box opens, or with ``None`` closes, so that terms can be put in between."""

    NAME = "box_edge"

    def __init__(self, box: BoxOp | None, num_qubits: int) -> None:
        super().__init__(self.NAME, num_qubits, 0, [])
        self.settings = box and {
            name: getattr(box, name) for name in ("annotations", "label", "duration", "unit")
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxEdge) and self.settings == other.settings


def flatten(circuit: QuantumCircuit, *, matrices: bool, boxes: bool) -> list[Statement]:
    """With ``matrices`` a gate means its matrix. With ``boxes``, those that say anything stay."""

    def walk(
        inner: QuantumCircuit, wires: Sequence[int], clbits: Sequence[int]
    ) -> Iterator[Statement]:
        nested = inner is not circuit
        wire_of, clbit_of = dict(zip(inner.qubits, wires)), dict(zip(inner.clbits, clbits))
        for item in inner.data:
            op = source = item.operation
            where = tuple(wire_of[q] for q in item.qubits), tuple(clbit_of[c] for c in item.clbits)
            if item.is_standard_gate():
                yield Statement(op, *where, nested)
            elif isinstance(op, BoxOp):
                kept = boxes and (op.annotations or op.duration is not None)
                yield from [Statement(BoxEdge(op, op.num_qubits), where[0])] if kept else []
                yield from walk(op.body, *where)
                yield from [Statement(BoxEdge(None, op.num_qubits), where[0])] if kept else []
            elif _is_wrapper(op) or (matrices and _is_wrapper(op := by_matrix(op))):
                yield from walk(op.definition, *where)
            else:
                _check(op)
                if isinstance(op, ControlFlowOp) and not boxes:
                    op = op.replace_blocks(map(_without_boxes, op.blocks))
                yield Statement(op, *where, nested or op is not source)

    return list(walk(circuit, range(circuit.num_qubits), range(circuit.num_clbits)))


class Writer:
    """Appends statements to a circuit, opening and closing its boxes."""

    def __init__(self, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
        self.circuit, self.wires, self.open = circuit, wires, []  # type: ignore[var-annotated]

    def append(self, statement: Statement) -> None:
        qubits = [self.wires[wire] for wire in statement.wires]
        if not isinstance(statement.operation, BoxEdge):
            self.circuit.append(statement.operation, qubits, statement.clbits, copy=False)
        elif statement.operation.settings is None:
            self.open.pop().__exit__(None, None, None)
        else:
            settings = dict(statement.operation.settings)
            self.open.append(self.circuit.box(settings.pop("annotations"), **settings))
            self.open[-1].__enter__()
            self.circuit.noop(qubits)


def as_circuit(statements: Sequence[Statement], like: QuantumCircuit) -> QuantumCircuit:
    writer = Writer(like.copy_empty_like(), range(like.num_qubits))
    for statement in statements:
        writer.append(statement)
    return writer.circuit


def _without_boxes(block: QuantumCircuit) -> QuantumCircuit:
    return as_circuit(flatten(block, matrices=False, boxes=False), block)


def inner_statements(op: Operation) -> Iterator[Statement]:
    """All the statements inside control flow or under a modifier."""
    inside = list(op.blocks) if isinstance(op, ControlFlowOp) else []
    if isinstance(op, AnnotatedOperation):
        inside.append(QuantumCircuit(op.base_op.num_qubits, op.base_op.num_clbits))
        inside[0].append(op.base_op, inside[0].qubits, inside[0].clbits)
    for block in inside:
        for statement in flatten(block, matrices=False, boxes=False):
            yield statement
            yield from inner_statements(statement.operation)


def defer_measurements(
    statements: list[Statement], circuit: QuantumCircuit
) -> tuple[list[Statement], int]:
    """Statements in which new wires stand for the classical bits, and the number of all wires.

    An Estimator that simulates would follow one random outcome and call that exact.
    """
    fresh, wire_of, result = count(circuit.num_qubits), dict[int, int](), []
    for statement in statements:
        op = statement.operation
        inside = {s.operation.name for s in inner_statements(op)}
        if op.name == "measure":
            wire_of[statement.clbits[0]] = next(fresh)
            result.append(Statement(CXGate(), (*statement.wires, wire_of[statement.clbits[0]])))
        elif inside & {"measure", "reset", *NOISE_INSTRUCTIONS}:
            raise _random("measures, has noise or resets inside control flow")
        elif not statement.clbits:
            result.append(statement)
        elif isinstance(op, IfElseOp) and isinstance(op.condition, tuple):
            target, value = op.condition
            bits: list[Clbit] = list(target) if isinstance(target, ClassicalRegister) else [target]
            if not set(bits) <= set(circuit.clbits):
                raise _random("has an if_test inside a nested circuit")
            indices = [circuit.find_bit(bit).index for bit in bits]
            wire_of |= {index: next(fresh) for index in indices if index not in wire_of}
            result += _controlled(statement, tuple(wire_of[index] for index in indices), int(value))
        else:
            raise _random(f"measures into a {op.name} that is no plain if_test")
    return result, next(fresh)


def _controlled(statement: Statement, controls: tuple[int, ...], value: int) -> list[Statement]:
    """The else branch everywhere; then, where the condition holds, its inverse and the body."""
    body, *others = (
        [
            Statement(s.operation, tuple(statement.wires[wire] for wire in s.wires))
            for s in flatten(block, matrices=False, boxes=False)
            if not s.is_marker and s.operation.name != "delay"
        ]
        for block in statement.operation.blocks
    )
    otherwise = others[0] if others else []
    if value >> len(controls):
        return otherwise
    try:
        undone = [Statement(s.operation.inverse(), s.wires) for s in reversed(otherwise)]
        return otherwise + [
            Statement(
                s.operation.control(len(controls), ctrl_state=value, annotated=False),
                controls + s.wires,
            )
            for s in undone + body
        ]
    except (AttributeError, QiskitError) as error:
        raise _random("has more than gates inside an if_test") from error


def _random(what: str) -> InputError:
    return InputError(
        f"The circuit {what}, so this Estimator would follow random outcomes and leave their "
        "scatter out of stds. Remove that, or wrap a Sampler."
    )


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
    if any(statement.is_evolution for statement in inner_statements(op)):
        raise InputError(
            f"The circuit has a LindbladEvolution inside control flow or a modifier ({op.name}). "
            "Its terms are recombined over whole circuits: move it outside, and write loops out."
        )
