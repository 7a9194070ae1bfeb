"""A transpiled circuit's instructions with their durations and errors, and their schedule.

Every instruction starts as late as it can. With sampled jumps, the samples of one circuit differ
in their resets, and are all scheduled at once: ``resets[sample, marker]`` is 1 where one runs.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Clbit, ForLoopOp, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.utils import apply_prefix

from ...results.variants import Insertion
from ..target.device import Calibration, Device

READ = "read"
"""The name of the measurement that an Estimator adds, in whichever basis it needs."""
COPY = "copy"
"""The name of a CNOT that keeps a mid-circuit outcome on a qubit of its own. It exists only in the
forecast."""
BRANCH = "branch"
"""The name of the wait for a classical decision."""
FEED_FORWARD = 6e-7
"""The seconds that are assumed for a classical decision, which targets do not give."""
Waits = dict[tuple[int, int], float]
"""By (position of an instruction on several qubits, qubit), the mean idle seconds after it."""
_ARITHMETIC = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
}


class TimedOp(NamedTuple):
    """An instruction with its duration and error on the device.

    One with a ``marker`` runs only in the samples that reset there. The parameter of a measurement
    is its classical bit.
    """

    name: str
    qubits: tuple[int, ...]
    params: Sequence[Any] = ()
    seconds: float = 0.0
    error: float = 0.0
    marker: int | None = None


@dataclass(frozen=True, eq=False)
class Listing:
    """A circuit as a flat list of timed instructions.

    Attributes:
        ops: The instructions, with loops unrolled and all branches in turn.
        measured: For a Sampler on a device, the qubit that holds each classical bit at the end.
    """

    ops: list[TimedOp]
    measured: dict[Clbit, int]

    @classmethod
    def read(
        cls,
        circuit: QuantumCircuit,
        device: Device | None,
        insertions: Sequence[Insertion] = (),
        observed: Sequence[int] = (),
    ) -> Listing:
        """List a circuit with its optional resets, and the readout of an Estimator's qubits."""
        reader, ops = _InstructionReader(device), list[TimedOp]()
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
            ops.append(TimedOp(READ, (qubit,), (), seconds, error))
        if observed or device is None:
            return cls(ops, {})
        return cls(*_with_copies(ops, device.num_qubits))

    @cached_property
    def qubits(self) -> list[int]:
        """The qubits that are acted on or read."""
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
        """The sum of the errors of the instructions that every sample has."""
        return sum(op.error for op in self.ops if op.marker is None)

    def _qubits_without(self, *names: str) -> set[int]:
        return set().union(*{op.qubits for op in self.ops if op.name not in names})


def _with_copies(ops: list[TimedOp], first_free: int) -> tuple[list[TimedOp], dict[Clbit, int]]:
    """Copy each measured bit whose qubit goes on. Return the instructions and each bit's qubit."""
    backward, measured, used_later = list[TimedOp](), dict[Clbit, int](), set[int]()
    for op in reversed(ops):
        if op.name.startswith("measure"):
            (qubit,), (bit,) = op.qubits, op.params
            if qubit in used_later:
                if bit not in measured:
                    measured[bit] = copy = first_free + len(measured)
                    backward += [
                        TimedOp(READ, (copy,), error=op.error),
                        TimedOp(COPY, (qubit, copy)),
                    ]
                # A misreading does not flip the qubit itself.
                op = op._replace(error=0.0)
            measured.setdefault(bit, qubit)
        if op.name not in ("barrier", "delay"):
            used_later.update(op.qubits)
        backward.append(op)
    return backward[::-1], measured


class _InstructionReader:
    """Flattens Qiskit's instructions into timed ones, and caches the device's calibrations."""

    def __init__(self, device: Device | None) -> None:
        self._device = device
        self.calibration = cache(device.calibration if device else lambda *_: Calibration())

    def ops(self, items: Iterable[CircuitInstruction], places: dict[Any, int]) -> Iterator[TimedOp]:
        for item in items:
            name, qubits = item.name, tuple([places[qubit] for qubit in item.qubits])
            if item.is_control_flow():
                yield from self._flow(item.operation, qubits)
            elif name == "delay":
                duration, unit = item.operation.duration, item.operation.unit
                varying = [duration] if isinstance(duration, ParameterExpression) else []
                yield TimedOp(name, qubits, varying, seconds_of(duration, unit, self._device))
            elif qubits:
                error, seconds = self.calibration(name, qubits)
                yield TimedOp(name, qubits, item.params or item.clbits, seconds, error)

    def _flow(self, operation: Any, qubits: tuple[int, ...]) -> Iterator[TimedOp]:
        """Unroll control flow. A device waits for every branch, and a ``while`` counts once."""
        if not isinstance(operation, BoxOp):
            yield TimedOp(BRANCH, qubits, (), FEED_FORWARD)
        rounds = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
        for block in operation.blocks:
            yield from rounds * list(self.ops(block.data, dict(zip(block.qubits, qubits))))


def seconds_of(duration: Any, unit: str, device: Device | None) -> float:
    """Return a delay's seconds. A Qiskit ``Stretch`` or a parameter counts as 0."""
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


def durations(listing: Listing, resets: np.ndarray) -> np.ndarray:
    """Return the seconds that each sample of the circuit takes."""
    return _lengths(listing, [op.seconds for op in listing.ops], resets)


def depths(listing: Listing, resets: np.ndarray) -> np.ndarray:
    """Return the number of layers of instructions in each sample of the circuit."""
    layers = [op.name not in ("barrier", READ, COPY) for op in listing.ops]
    return _lengths(listing, layers, resets)


def mean_waits(listing: Listing, resets: np.ndarray) -> Waits:
    """Return how long each qubit idles after each instruction on several, averaged over samples."""
    waits: Waits = {}
    _lengths(listing, [op.seconds for op in listing.ops], resets, waits)
    return waits


def _lengths(
    listing: Listing, costs: Sequence[float], resets: np.ndarray, waits: Waits | None = None
) -> np.ndarray:
    """Return each sample's longest path, given each instruction's cost, and fill in ``waits``."""
    by_marker = np.ascontiguousarray(resets.T)
    larger, mean = (np.maximum, np.mean) if resets.size else (max, float)
    # A qubit's time to the end has two parts, so that most gates need no work on an array.
    by_draw: dict[int, Any] = defaultdict(float)
    common: dict[int, float] = defaultdict(float)
    for position in reversed(range(len(costs))):
        op, cost = listing.ops[position], costs[position]
        if len(op.qubits) > 1:
            leads = [by_draw[qubit] + common[qubit] for qubit in op.qubits]
            end = reduce(larger, leads)
            for qubit, lead in zip(op.qubits, leads):
                by_draw[qubit], common[qubit] = end, cost
                if waits is not None:
                    waits[position, qubit] = mean(end - lead)
        elif op.marker is None:
            common[op.qubits[0]] += cost
        else:
            by_draw[op.qubits[0]] = by_draw[op.qubits[0]] + cost * by_marker[op.marker]
    leads = [by_draw[qubit] + common[qubit] for qubit in {*by_draw, *common}]
    return reduce(np.maximum, leads, np.zeros(len(resets)))
