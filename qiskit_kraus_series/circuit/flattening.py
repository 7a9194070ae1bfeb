"""A user's circuit as a flat list of statements that the wrapped primitive will run faithfully.

A *statement* is one operation with the numbers of its qubits, which are called *wires* here to tell
them from the qubits of a device.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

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
    Parameter,
    QuantumRegister,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate
from qiskit.exceptions import QiskitError

from ..exceptions import InputError
from .evolution import NAME, LindbladEvolution
from .exact_gates import by_matrix
from .lowering import NOISE_INSTRUCTIONS, SIMULATOR_GATES

CLASSICAL = -1
"""The one wire that stands for all classical bits and variables in a light cone."""


class Statement(NamedTuple):
    """An operation on some ``wires`` and ``clbits`` of the outermost circuit.

    It is ``rewritten`` if it comes from a nested circuit, or replaces the operation the user gave.
    """

    operation: Operation
    wires: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    rewritten: bool = False

    @property
    def is_evolution(self) -> bool:
        """Whether the operation is a ``LindbladEvolution``."""
        return isinstance(self.operation, LindbladEvolution)

    @property
    def is_classical(self) -> bool:
        """Whether the operation may read or write classical bits or variables."""
        op = self.operation
        return bool(self.clbits) or op.name == "store" or isinstance(op, ControlFlowOp)

    @property
    def cone_wires(self) -> tuple[int, ...]:
        """The wires that the statement couples, with ``CLASSICAL`` if it uses classical data."""
        return (*self.wires, CLASSICAL) if self.is_classical else self.wires

    @property
    def is_marker(self) -> bool:
        """Whether the statement is a barrier or a box's edge, which leave the state alone."""
        return self.operation.name in ("barrier", BoxEdge.NAME)


class BoxEdge(Instruction):
    """The start of a box, or with ``None`` its end, in a flat list of statements.

    Holding the two ends apart lets an evolution inside the box be replaced like any other.
    """

    NAME = "box_edge"

    def __init__(self, box: BoxOp | None, num_qubits: int) -> None:
        super().__init__(self.NAME, num_qubits, 0, [])
        self.settings: dict[str, Any] | None = None
        if box is not None:
            names = ("annotations", "label", "duration", "unit")
            self.settings = {name: getattr(box, name) for name in names}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoxEdge) and self.settings == other.settings


def flatten(circuit: QuantumCircuit, *, matrices: bool, boxes: bool) -> list[Statement]:
    """The circuit's statements, with nested circuits written out.

    Args:
        circuit: The user's circuit.
        matrices: Whether a gate whose definition only approximates its matrix means the matrix.
        boxes: Whether a box with annotations or a duration stays, as a ``BoxEdge`` at each end.

    Raises:
        KrausSeriesError: If an evolution stands inside control flow, or has lost its system.
    """

    def walk(
        body: QuantumCircuit, body_wires: Sequence[int], body_clbits: Sequence[int]
    ) -> Iterator[Statement]:
        is_nested = body is not circuit
        wire_of = dict(zip(body.qubits, body_wires))
        clbit_of = dict(zip(body.clbits, body_clbits))
        for item in body.data:
            op = given = item.operation
            wires = tuple(wire_of[qubit] for qubit in item.qubits)
            clbits = tuple(clbit_of[clbit] for clbit in item.clbits)
            if item.is_standard_gate():
                yield Statement(op, wires, clbits, rewritten=is_nested)
                continue
            if isinstance(op, BoxOp):
                inside = walk(op.body, wires, clbits)
                if boxes and (op.annotations or op.duration is not None):
                    yield Statement(BoxEdge(op, op.num_qubits), wires)
                    yield from inside
                    yield Statement(BoxEdge(None, op.num_qubits), wires)
                else:
                    yield from inside
                continue
            if matrices and not _is_wrapper(op):
                op = by_matrix(op)
            if _is_wrapper(op):
                yield from walk(op.definition, wires, clbits)
                continue
            _check_evolutions(op)
            if isinstance(op, ControlFlowOp) and not boxes:
                op = op.replace_blocks(map(_without_boxes, op.blocks))
            yield Statement(op, wires, clbits, rewritten=is_nested or op is not given)

    return list(walk(circuit, range(circuit.num_qubits), range(circuit.num_clbits)))


class Writer:
    """Appends statements to a circuit, with wire w on qubit ``qubits[w]``, and nests its boxes."""

    def __init__(self, circuit: QuantumCircuit, qubits: Sequence[int]) -> None:
        self.circuit = circuit
        self._qubits = qubits
        self._open_boxes: list[Any] = []

    def append(self, statement: Statement) -> None:
        """Add a statement to the circuit, or open or close a box for a ``BoxEdge``."""
        op = statement.operation
        qubits = [self._qubits[wire] for wire in statement.wires]
        if not isinstance(op, BoxEdge):
            self.circuit.append(op, qubits, statement.clbits, copy=False)
        elif op.settings is None:
            self._open_boxes.pop().__exit__(None, None, None)
        else:
            settings = dict(op.settings)
            box = self.circuit.box(settings.pop("annotations"), **settings)
            box.__enter__()
            self._open_boxes.append(box)
            # A box holds only the qubits that something in it names.
            self.circuit.noop(qubits)


def empty_like(source: QuantumCircuit, num_qubits: int) -> QuantumCircuit:
    """Return an empty circuit on new qubits, with the bits and the variables of ``source``."""
    taken = {register.name for register in source.cregs}
    name = next(own for n in count() if (own := f"q{n or ''}") not in taken)
    circuit = QuantumCircuit(QuantumRegister(num_qubits, name), source.clbits, *source.cregs)
    for variable in source.iter_declared_vars():
        circuit.add_uninitialized_var(variable)
    for stretch in source.iter_declared_stretches():
        circuit.add_stretch(stretch)
    return circuit


def parameters_of(op: Operation) -> set[Parameter]:
    """Return the free parameters in the angles or in the blocks of an operation."""
    return {p for value in getattr(op, "params", ()) for p in getattr(value, "parameters", ())}


def as_circuit(statements: Sequence[Statement], like: QuantumCircuit) -> QuantumCircuit:
    """The statements as a circuit with the registers, variables and global phase of ``like``."""
    writer = Writer(like.copy_empty_like(), range(like.num_qubits))
    for statement in statements:
        writer.append(statement)
    return writer.circuit


def _without_boxes(block: QuantumCircuit) -> QuantumCircuit:
    return as_circuit(flatten(block, matrices=False, boxes=False), block)


def inner_statements(op: Operation) -> Iterator[Statement]:
    """All the statements inside control flow or under a modifier."""
    blocks = []
    if isinstance(op, ControlFlowOp):
        blocks = list(op.blocks)
    elif isinstance(op, AnnotatedOperation):
        base = QuantumCircuit(op.base_op.num_qubits, op.base_op.num_clbits)
        base.append(op.base_op, base.qubits, base.clbits)
        blocks = [base]
    for block in blocks:
        for statement in flatten(block, matrices=False, boxes=False):
            yield statement
            yield from inner_statements(statement.operation)


def defer_measurements(
    statements: list[Statement], circuit: QuantumCircuit
) -> tuple[list[Statement], int]:
    """Replace each measurement by a CX onto a new wire, and each ``if_test`` by controlled gates.

    An Estimator that simulates would otherwise follow one random outcome and call that exact.

    Returns:
        The new statements, and the number of wires including the new ones.

    Raises:
        KrausSeriesError: If the circuit uses classical bits in any other way.
    """
    new_wires = count(circuit.num_qubits)
    wire_of_clbit: dict[int, int] = {}
    deferred = []
    for statement in statements:
        op = statement.operation
        inner_names = {inner.operation.name for inner in inner_statements(op)}
        if op.name == "measure":
            record = next(new_wires)
            wire_of_clbit[statement.clbits[0]] = record
            deferred.append(Statement(CXGate(), (*statement.wires, record)))
        elif inner_names & {"measure", "reset", *NOISE_INSTRUCTIONS}:
            raise _random_outcomes_error("measures, has noise or resets inside control flow")
        elif not any(map(_uses_clbits, (statement, *inner_statements(op)))):
            deferred.append(statement)
        elif isinstance(op, IfElseOp) and isinstance(op.condition, tuple):
            tested, value = op.condition
            clbits = _clbit_indices(tested, circuit)
            for clbit in clbits:
                # A bit that was never measured is 0, as a new wire is.
                if clbit not in wire_of_clbit:
                    wire_of_clbit[clbit] = next(new_wires)
            controls = tuple(wire_of_clbit[clbit] for clbit in clbits)
            deferred += _controlled(statement, controls, int(value))
        else:
            raise _random_outcomes_error(
                f"uses classical bits in a {op.name} that is no plain if_test"
            )
    return deferred, next(new_wires)


def _uses_clbits(statement: Statement) -> bool:
    """Whether a statement reads or writes a classical bit, as opposed to only variables.

    A condition or a store may name bits that are not among the statement's own ``clbits``.
    """
    if statement.clbits or not statement.is_classical:
        return bool(statement.clbits)
    for name in ("condition", "target", "lvalue", "rvalue"):
        part = getattr(statement.operation, name, None)
        if isinstance(part, expr.Expr):
            if not all(variable.standalone for variable in expr.iter_vars(part)):
                return True
        elif part is not None:
            return True
    return False


def _clbit_indices(tested: ClassicalRegister | Clbit, circuit: QuantumCircuit) -> list[int]:
    bits = list(tested) if isinstance(tested, ClassicalRegister) else [tested]
    if not set(bits) <= set(circuit.clbits):
        raise _random_outcomes_error("has an if_test inside a nested circuit")
    return [circuit.find_bit(bit).index for bit in bits]


def _controlled(if_else: Statement, controls: tuple[int, ...], value: int) -> list[Statement]:
    """An ``if_test`` as gates that are controlled on some wires reading ``value``.

    The else branch always runs. Where the condition holds, it is undone and the body follows.
    """
    branches = [_branch(block, if_else.wires) for block in if_else.operation.blocks]
    body = branches[0]
    otherwise = branches[1] if len(branches) > 1 else []
    can_hold = value < 2 ** len(controls)
    if not can_hold:
        return otherwise
    controlled = []
    try:
        undone = [Statement(gate.operation.inverse(), gate.wires) for gate in reversed(otherwise)]
        for gate in undone + body:
            op = gate.operation.control(len(controls), ctrl_state=value, annotated=False)
            controlled.append(Statement(op, controls + gate.wires))
    except (AttributeError, QiskitError) as error:
        raise _random_outcomes_error("has more than gates inside an if_test") from error
    return otherwise + controlled


def _branch(block: QuantumCircuit, wires: tuple[int, ...]) -> list[Statement]:
    """The statements of a block of control flow that change the state, on the circuit's wires."""
    return [
        Statement(inner.operation, tuple(wires[wire] for wire in inner.wires))
        for inner in flatten(block, matrices=False, boxes=False)
        if not inner.is_marker and inner.operation.name != "delay"
    ]


def _random_outcomes_error(what: str) -> InputError:
    return InputError(
        f"The circuit {what}, so this Estimator would follow random outcomes and leave their "
        "scatter out of stds. Remove that, or wrap a Sampler."
    )


def _is_wrapper(op: Operation) -> bool:
    """Whether an operation only wraps a circuit. Library gates stay whole, for the transpiler."""
    is_library_gate = isinstance(op, Gate) and type(op) is not Gate
    if is_library_gate or not isinstance(op, Instruction):
        return False
    is_native = op.name in SIMULATOR_GATES and type(op) not in (Gate, Instruction)
    return not is_native and getattr(op, "definition", None) is not None


def _check_evolutions(op: Operation) -> None:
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
