"""Circuit templates: a fixed list of gates, and a table of angles with one row per use."""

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
"""Rotations whose angles are drawn at random."""
DRAWN_RESET = "drawn_reset"
"""A reset where its angle is 1. A circuit holds a barrier there, labelled by that parameter."""

_CLBITS = "kraus_series_template_"
"""How the name of a register with a template's classical bits begins."""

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
_CX_COST = {"cx": 1, "cy": 1, "cz": 1, "rzz": 1, "cp": 2, "cry": 2, "rccx": 3, "ccx": 6}


class Op(NamedTuple):
    """A ``QuantumCircuit`` method, or with ``tables`` a dense factor.

    A rotation with no ``angle`` takes it from the table. A ``measure`` writes to the template's
    classical bit ``clbit``. Any other gate with a ``clbit`` is applied only if that bit holds 1; it
    must be an ``x``, ``y``, ``z``, ``p`` or ``ry``.
    """

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None
    tables: Tables | None = None
    clbit: int | None = None


@dataclass(frozen=True)
class Template:
    """Gates on system qubits followed by ancillas, of which ``filters`` must read 0.

    If ``outcomes`` is set, the template ends early and its system qubits must be measured in Z:
    reading n then stands for ``outcomes[n]``, and is ``possible[n]`` without noise. If it
    ``selects``, the other readings occur too, and belong to other terms. A wide template
    names in ``homes`` the qubit that each ancilla belongs beside.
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
        """Without what its readings stand for, so that equal gates are transpiled once."""
        return replace(self, outcomes=(), possible=(), selects=False) if self.outcomes else self

    @cached_property
    def num_angles(self) -> int:
        return sum(_NUM_ANGLES.get(op.name, 0) for op in self.ops if op.angle is None)

    @cached_property
    def is_drawn(self) -> np.ndarray:
        """For each angle, whether it is drawn at random."""
        free = [op.name for op in self.ops if op.angle is None]
        drawn = [name in (DRAWN_RZ, DRAWN_U, DRAWN_RESET) for name in free]
        return np.repeat(np.array(drawn, dtype=bool), [_NUM_ANGLES.get(name, 0) for name in free])

    @cached_property
    def table_size(self) -> int:
        return sum(tables.size for tables in {op.tables for op in self.ops} if tables)

    @cached_property
    def resets(self) -> bool:
        return any(op.name == "reset" for op in self.ops)

    @cached_property
    def num_clbits(self) -> int:
        """The classical bits that the template's measurements write to."""
        return 1 + max((op.clbit for op in self.ops if op.clbit is not None), default=-1)

    def with_deferred_measurements(self) -> Template:
        """The same channel without classical bits, for a target that has no feed-forward.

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
    """A template being drawn, with ``num_rows`` sets of angles.

    Rotations below ``threshold`` at every row are left out while their sum stays within
    ``allowance``; ``error`` collects, by row, a bound on the diamond-norm error of that.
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
        """Add gates, and the columns of their free angles."""
        self.ops += ops
        if angles is not None:
            self.columns.append(angles.reshape(self.num_rows, -1))

    def measure(self, qubit: int) -> int:
        """Measure a qubit into a new classical bit, and return that bit's number."""
        clbit = sum(op.name == "measure" for op in self.ops)
        self.ops.append(Op("measure", (qubit,), clbit=clbit))
        return clbit

    def rotate(self, name: str, qubits: Sequence[int], angles: np.ndarray) -> None:
        self.extend([Op(name, tuple(qubits))], angles)

    def significant(self, angles: np.ndarray) -> np.ndarray:
        """Which columns of rotation angles must be kept."""
        if angles.dtype == object:
            return np.array([any(_matters(angle) for angle in column) for column in angles.T])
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
        """Two-qubit gates, counting each multi-controlled gate as a Toffoli per control."""
        return sum(_CX_COST.get(op.name, 6 * (len(op.qubits) - 1)) for op in self.ops)

    @property
    def num_ancillas(self) -> int:
        top = max((max(op.qubits) for op in self.ops), default=0)
        return max(top + 1, self.num_qubits, *(q + 1 for q in self.filters)) - self.num_qubits

    def angles(self) -> np.ndarray:
        return np.concatenate(self.columns, axis=1)

    def template(self) -> Template:
        return Template(tuple(self.ops), self.num_qubits, self.num_ancillas, tuple(self.filters))

    def circuit(self) -> QuantumCircuit:
        """The circuit with the first row's angles."""
        template = self.template()
        circuit = QuantumCircuit(template.num_qubits + template.num_ancillas)
        template.append_to(circuit, range(circuit.num_qubits), iter(self.angles()[0].tolist()))
        return circuit


def _matters(angle: Any) -> bool:
    return bool(getattr(angle, "parameters", None)) or abs(float(angle)) > ROUNDING
