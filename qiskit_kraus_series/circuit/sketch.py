"""Circuit templates: a fixed list of gates, and a table of angles with one row for each use.

Times, parameter values and Kraus terms change only the row, so one transpilation serves them all.
A ``Sketch`` collects gates and angles, and gives the finished ``Template``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit

from .dense import CHANNELS, STINESPRING, Tables

ROUNDING = 1e-13
"""An angle or amplitude that is zero but for rounding."""

DRAWN_RZ, DRAWN_U = "drawn_rz", "drawn_u"
"""The names of Rz and U rotations whose angles are sampled at random, as for sampled jumps."""
DRAWN_RESET = "drawn_reset"
"""The name of a reset that takes place only if its sampled angle is 1. Until the angles are bound,
a circuit holds a barrier in its place, labelled by that parameter."""

_CLBITS = "kraus_series_template_"
"""How the name of a register with a template's classical bits begins."""

# The angles that each gate takes. A dense instruction takes one, which selects among its tables.
_NUM_ANGLES = {
    DRAWN_RZ: 1,
    DRAWN_U: 3,
    DRAWN_RESET: 1,
    "rx": 1,
    "ry": 1,
    "rz": 1,
    "rzz": 1,
    "p": 1,
    "cp": 1,
    "cry": 1,
    "mcp": 1,
    "u": 3,
    STINESPRING: 1,
    CHANNELS: 1,
}
# The two-qubit gates that each gate takes on a device.
_CX_COST = {"cx": 1, "cy": 1, "cz": 1, "rzz": 1, "cp": 2, "cry": 2, "rccx": 3, "ccx": 6}


class Op(NamedTuple):
    """One gate of a template.

    Attributes:
        name: The ``QuantumCircuit`` method that adds the gate, or the name of a dense instruction.
        qubits: The template's qubits that it acts on, in that method's order: controls come first.
        angle: A fixed angle. A rotation without one takes its angles from the table.
        tables: The arrays of a dense instruction.
        clbit: For a ``measure``, the template's classical bit that it writes. For an ``x``, ``y``,
            ``z``, ``p`` or ``ry``, a bit that must hold 1 for the gate to be applied.
    """

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None
    tables: Tables | None = None
    clbit: int | None = None


@dataclass(frozen=True)
class Template:
    """Gates for the map ρ → Tr_ancillas[P·C(ρ ⊗ |0⟩⟨0|)·P], with angles that are left open.

    C is the circuit, and P projects the filter qubits on 0. The system's qubits come first, with
    qubit 0 the least significant, and the ancillas follow.

    Attributes:
        ops: The gates, in the order in which they act.
        num_qubits: The number of the system's qubits.
        num_ancillas: The number of ancillas.
        filters: The ancillas that must read 0 for a shot to count.
        outcomes: If set, the template leaves out a last permutation of basis states. The system's
            qubits must then be measured in Z, and reading n stands for ``outcomes[n]``.
        possible: For each such reading, whether it can occur in this term without noise.
        homes: For a template on many qubits, the qubit that each ancilla should be placed beside.
        selects: Whether the other readings occur too, and belong to other terms.
    """

    ops: tuple[Op, ...]
    num_qubits: int
    num_ancillas: int = 0
    filters: tuple[int, ...] = ()
    outcomes: tuple[int, ...] = ()
    possible: tuple[bool, ...] = ()
    homes: tuple[int, ...] = ()
    selects: bool = False

    @cached_property
    def _hash(self) -> int:
        return hash((tuple(op.qubits for op in self.ops), self.filters, self.outcomes))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def gates_only(self) -> Template:
        """The template without the meaning of its readings, so that equal gates transpile once."""
        return replace(self, outcomes=(), possible=(), selects=False) if self.outcomes else self

    @cached_property
    def num_angles(self) -> int:
        """The number of columns in the table of angles."""
        return sum(_NUM_ANGLES.get(op.name, 0) for op in self.ops if op.angle is None)

    @cached_property
    def is_drawn(self) -> np.ndarray:
        """For each column of the table of angles, whether it is sampled at random."""
        free = [op.name for op in self.ops if op.angle is None]
        drawn = [name in (DRAWN_RZ, DRAWN_U, DRAWN_RESET) for name in free]
        return np.repeat(np.array(drawn, dtype=bool), [_NUM_ANGLES.get(name, 0) for name in free])

    @cached_property
    def table_size(self) -> int:
        """The count of real numbers in the template's dense instructions."""
        return sum(tables.size for tables in {op.tables for op in self.ops} if tables)

    @cached_property
    def resets(self) -> bool:
        """Whether the template resets any qubit."""
        return any(op.name == "reset" for op in self.ops)

    @cached_property
    def num_clbits(self) -> int:
        """The number of classical bits that the template's measurements write to."""
        return 1 + max((op.clbit for op in self.ops if op.clbit is not None), default=-1)

    def with_deferred_measurements(self) -> Template:
        """An equal channel without classical bits, for a target that has no feed-forward.

        Each measurement copies its qubit to a fresh ancilla, which then controls the gates that
        were conditional on the bit.
        """
        ops, homes, width = [], list(self.homes), self.num_qubits + self.num_ancillas
        copy_of: dict[int, int] = {}
        for op in self.ops:
            if op.clbit is None:
                ops.append(op)
            elif op.name == "measure":
                copy_of[op.clbit] = width
                ops.append(Op("cx", (*op.qubits, width)))
                width += 1
                if homes:
                    homes.append([*range(self.num_qubits), *homes][op.qubits[0]])
            else:
                ops.append(Op(f"c{op.name}", (copy_of[op.clbit], *op.qubits), op.angle))
        ancillas = width - self.num_qubits
        return replace(self, ops=tuple(ops), num_ancillas=ancillas, homes=tuple(homes))

    def append_to(
        self, circuit: QuantumCircuit, wires: Sequence[int], angles: Iterator[Any]
    ) -> None:
        """Add the gates on these wires, consuming one item of ``angles`` per free angle.

        The template's classical bits, if it has any, are added to the circuit as a new register.
        """
        qubits = [circuit.qubits[wire] for wire in wires]
        if self.num_clbits:
            clbits = ClassicalRegister(self.num_clbits, f"{_CLBITS}{len(circuit.cregs)}")
            circuit.add_register(clbits)
        for name, where, angle, tables, clbit in self.ops:
            free = _NUM_ANGLES.get(name, 0)
            values = [next(angles) for _ in range(free)] if angle is None else [angle]
            targets = [qubits[index] for index in where]
            if tables is not None:
                circuit.append(tables.instruction(name, len(targets), values), targets, copy=False)
            elif name == "measure":
                circuit.measure(*targets, clbits[clbit])
            elif clbit is not None:
                with circuit.if_test((clbits[clbit], True)):
                    getattr(circuit, name)(*values, *targets)
            elif name == DRAWN_RESET:
                circuit.barrier(*targets, label=str(values[0]))
            elif name in (DRAWN_RZ, DRAWN_U):
                (circuit.rz if name == DRAWN_RZ else circuit.u)(*values, *targets)
            elif name.startswith("mc"):
                getattr(circuit, name)(*values, targets[:-1], targets[-1])
            else:
                getattr(circuit, name)(*values, *targets)


class Sketch:
    """A template under construction, together with its table of angles.

    Args:
        num_qubits: The number of the system's qubits. Any higher qubit is an ancilla.
        num_rows: The number of rows in the table.
        threshold: A rotation may be left out if its angle is below this in every row.
        allowance: The most that the angles which are left out may add up to.

    Attributes:
        ops: The gates so far.
        columns: Arrays by (row, angle), which side by side make up the table.
        filters: The ancillas that must read 0.
        error: For each row, a bound on the diamond-norm error from the rotations left out.
    """

    def __init__(
        self, num_qubits: int, num_rows: int = 1, threshold: float = 0.0, allowance: float = 0.0
    ) -> None:
        self.num_qubits, self.num_rows = num_qubits, num_rows
        self.threshold, self.allowance = threshold, allowance
        self.ops: list[Op] = []
        self.columns = [np.zeros((num_rows, 0))]
        self.filters: list[int] = []
        self.error = np.zeros(num_rows)

    def add(
        self, name: str, *qubits: int, angle: float | None = None, when: int | None = None
    ) -> None:
        """Add a gate, with a fixed angle if it has one. ``when`` names a bit that must hold 1."""
        self.ops.append(Op(name, qubits, angle, clbit=when))

    def extend(self, ops: Iterable[Op], angles: np.ndarray | None = None) -> None:
        """Add gates, and ``angles[row, angle]`` for those of them that have no fixed angle."""
        self.ops += ops
        if angles is not None:
            self.columns.append(angles.reshape(self.num_rows, -1))

    def measure(self, qubit: int) -> int:
        """Measure a qubit into a new classical bit, and return that bit's number."""
        clbit = sum(op.name == "measure" for op in self.ops)
        self.ops.append(Op("measure", (qubit,), clbit=clbit))
        return clbit

    def rotate(self, name: str, qubits: Sequence[int], angles: np.ndarray) -> None:
        """Add one rotation, with its angle or angles for each row of the table."""
        self.extend([Op(name, tuple(qubits))], angles)

    def significant(self, angles: np.ndarray) -> np.ndarray:
        """For each column of ``angles[row, rotation]``, whether that rotation must be kept.

        The smallest are dropped first, and their angles are added to ``error``.
        """
        if angles.dtype == object:
            return np.array([any(_is_nonzero(angle) for angle in column) for column in angles.T])
        sizes = np.abs(angles).max(axis=0)
        keep = sizes > ROUNDING
        (small,) = np.nonzero(keep & (sizes < self.threshold))
        if len(small):
            small = small[np.argsort(sizes[small])]
            small = small[np.cumsum(sizes[small]) <= self.allowance - self.error.max()]
            keep[small] = False
            self.error = self.error + np.abs(angles[:, small]).sum(axis=1)
        return keep

    @property
    def cost(self) -> int:
        """The two-qubit gates, counting a multi-controlled gate as a Toffoli per control."""
        return sum(_CX_COST.get(op.name, 6 * (len(op.qubits) - 1)) for op in self.ops)

    @property
    def num_ancillas(self) -> int:
        """The number of qubits beyond the system's that the gates and filters reach."""
        top = max((max(op.qubits) for op in self.ops), default=0)
        return max(top + 1, self.num_qubits, *(q + 1 for q in self.filters)) - self.num_qubits

    def angles(self) -> np.ndarray:
        """The table of angles, by (row, angle)."""
        return np.concatenate(self.columns, axis=1)

    def template(self) -> Template:
        """The gates and filters so far, as a template."""
        return Template(tuple(self.ops), self.num_qubits, self.num_ancillas, tuple(self.filters))

    def circuit(self) -> QuantumCircuit:
        """The gates as a Qiskit circuit, with the angles of the table's first row."""
        template = self.template()
        circuit = QuantumCircuit(template.num_qubits + template.num_ancillas)
        template.append_to(circuit, range(circuit.num_qubits), iter(self.angles()[0].tolist()))
        return circuit


def _is_nonzero(angle: Any) -> bool:
    return bool(getattr(angle, "parameters", None)) or abs(float(angle)) > ROUNDING
