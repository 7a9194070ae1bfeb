"""A transpiled circuit, read once, with the target's duration and error for each instruction."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Clbit, ForLoopOp, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.utils import apply_prefix

from ...results.variants import Insertion
from ..target.device import Calibration, Device

READ = "read"
"""The measurement that an Estimator adds, in whichever basis it needs."""
COPY = "copy"
"""Hands a bit that is measured midway to a qubit of its own, which the device does not have."""
BRANCH = "branch"
"""The wait for a classical decision."""
FEED_FORWARD = 6e-7
"""Its seconds, which targets do not give."""
_ARITHMETIC = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
}


class Op(NamedTuple):
    """An instruction. One with a ``marker`` runs only in the draws that reset there.

    The parameter of a measurement is its bit.
    """

    name: str
    qubits: tuple[int, ...]
    params: Sequence[Any] = ()
    seconds: float = 0.0
    error: float = 0.0
    marker: int | None = None


@dataclass(frozen=True, eq=False)
class Listing:
    """``measured`` has, for a Sampler on a device, the qubit that holds each bit at the end."""

    ops: list[Op]
    measured: dict[Clbit, int]

    @classmethod
    def read(
        cls,
        circuit: QuantumCircuit,
        device: Device | None,
        insertions: Sequence[Insertion] = (),
        observed: Sequence[int] = (),
    ) -> Listing:
        """An Estimator will measure the ``observed`` qubits."""
        reader, ops = _Reader(device), list[Op]()
        places = {qubit: place for place, qubit in enumerate(circuit.qubits)}
        items, start = list(circuit.data), 0
        for marker in sorted(range(len(insertions)), key=lambda n: insertions[n].position):
            position, piece = insertions[marker]
            ops += reader.ops(items[start:position], places)
            ops += [op._replace(marker=marker) for op in reader.ops(piece.data, places)]
            start = position
        ops += reader.ops(items[start:], places)
        for qubit in observed:
            error, seconds = reader.calibration("measure", (qubit,))
            ops.append(Op(READ, (qubit,), (), seconds, error))
        if observed or device is None:
            return cls(ops, {})
        return cls(*_with_copies(ops, device.num_qubits))

    @cached_property
    def qubits(self) -> list[int]:
        """Those that are acted on or read."""
        return sorted(self._qubits_without("barrier", "delay"))

    @cached_property
    def num_active_qubits(self) -> int:
        return len(self._qubits_without("barrier", "delay", READ, COPY))

    @cached_property
    def two_qubit_gates(self) -> int:
        others = ("barrier", BRANCH, COPY)
        return sum(len(op.qubits) > 1 and op.name not in others for op in self.ops)

    @cached_property
    def total_error(self) -> float:
        """The sum of the errors of the instructions that every draw has."""
        return sum(op.error for op in self.ops if op.marker is None)

    def _qubits_without(self, *names: str) -> set[int]:
        return set().union(*{op.qubits for op in self.ops if op.name not in names})


def _with_copies(ops: list[Op], first_free: int) -> tuple[list[Op], dict[Clbit, int]]:
    """The instructions with a copy of each bit whose qubit goes on, and the qubit of each bit."""
    backward, measured, used_later = list[Op](), dict[Clbit, int](), set[int]()
    for op in reversed(ops):
        if op.name.startswith("measure"):
            (qubit,), (bit,) = op.qubits, op.params
            if qubit in used_later:
                if bit not in measured:
                    measured[bit] = copy = first_free + len(measured)
                    backward += [Op(READ, (copy,), error=op.error), Op(COPY, (qubit, copy))]
                # A misreading does not flip the qubit itself.
                op = op._replace(error=0.0)
            measured.setdefault(bit, qubit)
        if op.name not in ("barrier", "delay"):
            used_later.update(op.qubits)
        backward.append(op)
    return backward[::-1], measured


class _Reader:
    def __init__(self, device: Device | None) -> None:
        self._device = device
        self._calibrations: dict[tuple[str, tuple[int, ...]], Calibration] = {}

    def ops(self, items: Iterable[CircuitInstruction], places: dict[Any, int]) -> Iterator[Op]:
        for item in items:
            name, qubits = item.name, tuple([places[qubit] for qubit in item.qubits])
            if item.is_control_flow():
                yield from self._flow(item.operation, qubits)
            elif name == "delay":
                duration, unit = item.operation.duration, item.operation.unit
                varying = [duration] if isinstance(duration, ParameterExpression) else []
                yield Op(name, qubits, varying, seconds_of(duration, unit, self._device))
            elif qubits:
                error, seconds = self.calibration(name, qubits)
                yield Op(name, qubits, item.params or item.clbits, seconds, error)

    def calibration(self, name: str, qubits: tuple[int, ...]) -> Calibration:
        if self._device is None:
            return Calibration()
        if (name, qubits) not in self._calibrations:
            self._calibrations[name, qubits] = self._device.calibration(name, qubits)
        return self._calibrations[name, qubits]

    def _flow(self, operation: Any, qubits: tuple[int, ...]) -> Iterator[Op]:
        """A device waits for every branch, taken or not. A ``while`` counts once."""
        if not isinstance(operation, BoxOp):
            yield Op(BRANCH, qubits, (), FEED_FORWARD)
        rounds = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
        for block in operation.blocks:
            yield from rounds * list(self.ops(block.data, dict(zip(block.qubits, qubits))))


def seconds_of(duration: Any, unit: str, device: Device | None) -> float:
    """The length of a delay. A stretch only fills a wait, and counts as 0, as a parameter does."""
    if isinstance(duration, expr.Binary):
        left, right = (seconds_of(own, unit, device) for own in (duration.left, duration.right))
        is_undefined = duration.op.name == "DIV" and not right
        return 0.0 if is_undefined else _ARITHMETIC[duration.op.name](left, right)
    if isinstance(duration, expr.Value):
        value = duration.value
        is_factor = isinstance(value, (int, float))
        return value if is_factor else seconds_of(value.value(), value.unit(), device)
    if not isinstance(duration, (int, float)):
        return 0.0
    if unit == "dt":
        return duration * (getattr(device and device.target, "dt", None) or 0.0)
    return apply_prefix(duration, unit)
