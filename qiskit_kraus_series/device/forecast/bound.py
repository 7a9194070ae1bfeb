"""A bound on the bias, for circuits that cannot be followed, such as those with control flow.

What is read at the end goes backward through the circuit, and keeps only how sensitive it is to
each qubit and classical bit. Most noise is a *fault* that happens with some probability, and a shot
without a fault in this light cone is ideal. Amplitude damping with T2 > T1 is no such mixture, so
its diamond distance from the identity is added up apart.

The bound holds if a gate depolarizes by its error, and also if part of that error is relaxation
during the gate, as in Aer's noise model of a backend.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    BoxOp,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ForLoopOp,
    IfElseOp,
    ParameterExpression,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr

from ...circuit.lowering import DIAGONAL_GATES
from .angles import Angles
from .schedule import FEED_FORWARD, seconds_of
from .sources import Source

BLIND, POPULATION, COHERENCE = 0, 1, 2
"""The sensitivities: to nothing, to a bit's value or a qubit's Z, and to a qubit's phase too."""
Reading = dict[Any, int]
"""The sensitivity of one measured quantity to each wire: a qubit's number, or a classical bit."""

_HARMLESS_PAULIS = np.array([1, 0.5, 0.25])
"""By sensitivity, the share of a qubit's four Paulis that change nothing."""
_ENDLESS = 1e9
"""The rounds assumed of a while loop. Nothing limits them, so any noise in one makes the bound
trivial."""


def trace_distances(source: Source, readings: Sequence[Reading]) -> np.ndarray:
    """Bound, for each reading, the trace distance between its noisy and its ideal outcome."""
    outline, sensitivities = source.outline, _Sensitivities(source, readings)
    circuit = outline.circuit
    wires = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    for qubit in outline.observed:
        sensitivities.read_out(qubit)
    items = list(circuit.data)
    for position, piece in sorted(outline.insertions, key=lambda own: own.position)[::-1]:
        sensitivities.pass_back(items[position:], wires)
        del items[position:]
        # A sampled reset runs in some rows only, so it does not end a light cone.
        sensitivities.may_skip = True
        sensitivities.pass_back(piece.data, wires)
        sensitivities.may_skip = False
    sensitivities.pass_back(items, wires)
    faults, damping = sensitivities.noise
    return 1 - np.exp(-faults) * np.maximum(1 - damping, 0)


class _Sensitivities:
    """How sensitive each reading is to each wire, on the way back through a circuit.

    This refines a light cone: it tells populations from coherences, ends at resets, joins the
    branches of control flow, and schedules every instruction as late as it can be.

    Attributes:
        noise: By (faults or damping, reading): minus the logarithm of the chance of no fault, and
            the summed diamond distance of amplitude damping.
        may_skip: Whether the present instructions might not run, as after a ``break_loop``.
    """

    def __init__(self, source: Source, readings: Sequence[Reading]) -> None:
        assert source.outline.device is not None
        self._source, self._device = source, source.outline.device
        self._calibration = cache(self._device.calibration)
        self._blind = np.zeros(len(readings), dtype=np.int8)
        # Branches share these arrays, so from here on they are replaced and never changed.
        self._sensitivities: dict[Any, np.ndarray] = {}
        for number, reading in enumerate(readings):
            for wire, sensitivity in reading.items():
                self._sensitivities.setdefault(wire, self._blind.copy())[number] = sensitivity
        # By wire, the seconds to the circuit's end.
        self._leads: dict[Any, float] = {}
        # By qubit, the seconds of a wait that is harmless if the qubit turns out to be in 0.
        self._waits: dict[int, float] = {}
        # By reading, whether it depends on any instruction of the present branch.
        self._is_affected = self._blind > 0
        self._loop_values: dict[Any, int] = {}
        self._gates: dict[tuple[str, tuple[int, ...]], np.ndarray] = {}
        self.noise = np.zeros((2, len(readings)))
        self.may_skip = False

    def read_out(self, qubit: int) -> None:
        """Count the change of basis and the measurement that an Estimator adds."""
        sensitivity, turn = self._sensitivity(qubit), self._device.calibration("sx", (qubit,))
        self._add_faults((sensitivity > BLIND) * self._device.worst_misreading("measure", qubit))
        self._add_faults((sensitivity == COHERENCE) * turn.error)
        self._waits[qubit] = turn.seconds

    def pass_back(self, items: Sequence[CircuitInstruction], wires: dict[Any, Any]) -> None:
        """Go back through instructions, whose bits stand for these wires of the states circuit."""
        for item in reversed(items):
            name, qubits = item.name, tuple(wires[qubit] for qubit in item.qubits)
            bits = [wires.get(bit, bit) for bit in item.clbits]
            if item.is_control_flow():
                self._control_flow(item.operation, qubits, bits, wires)
            elif name == "store":
                self._store(item.operation, wires)
            elif name == "barrier":
                self._schedule(qubits, 0.0)
            elif name == "delay":
                seconds = self._longest(item.operation)
                self._schedule(qubits, seconds)
                self._wait(qubits, seconds)
            else:
                self._instruction(name, qubits, bits)

    def _instruction(self, name: str, qubits: tuple[int, ...], bits: list[Any]) -> None:
        error, seconds = self._calibration(name, qubits)
        self._schedule([*qubits, *bits], seconds)
        strongest = self._strongest([*qubits, *bits])
        self._is_affected = self._is_affected | (
            strongest > (POPULATION if name in DIAGONAL_GATES else BLIND)
        )
        if name.startswith("reset"):
            self._add_faults((strongest > BLIND) * error)
            if not self.may_skip:
                self._waits.pop(qubits[0], None)
            self._end_waits(qubits)
            self._set(qubits, self._blind)
        elif name.startswith("measure"):
            misreading = self._device.worst_misreading(name, qubits[0])
            self._add_faults((self._strongest(bits) > BLIND) * misreading)
            self._wait(qubits, seconds)
            self._end_waits(qubits)
            self._set(qubits, np.minimum(strongest, POPULATION))
            self._set(bits, self._blind)
        elif error or seconds or len(qubits) != 1 or name not in DIAGONAL_GATES:
            self._end_waits(qubits)
            if error or seconds:
                if (name, qubits) not in self._gates:
                    self._gates[name, qubits] = self._gate_noise(qubits, error, seconds)
                sensitivities: tuple[Any, ...] = (..., *map(self._sensitivity, qubits))
                self.noise += self._gates[name, qubits][sensitivities]
            if name in DIAGONAL_GATES:
                self._raise(qubits, (strongest == COHERENCE) * np.int8(POPULATION))
            elif name not in ("x", "y"):
                self._raise(qubits, (strongest > BLIND) * np.int8(COHERENCE))

    def _gate_noise(self, qubits: tuple[int, ...], error: float, seconds: float) -> np.ndarray:
        """Return the worse of depolarizing alone, and of relaxing and depolarizing by the rest.

        The axes are (faults or damping), and then the sensitivity to each qubit.
        """
        size, fidelity, shape = 2 ** len(qubits), 1.0, (3,) * len(qubits)
        harmless, relaxing = np.ones(shape), np.zeros((2, *shape))
        for qubit, sensitivities in zip(qubits, np.indices(shape)):
            t1, t2 = self._lifetimes(qubit)
            fidelity *= (1 + math.exp(-seconds / t1) + 2 * math.exp(-seconds / t2)) / 4
            harmless *= _HARMLESS_PAULIS[sensitivities]
            relaxing += self._relaxation(qubit, seconds)[:, sensitivities]
        depolarized = error * size / (size - 1)
        kept_by_relaxing = max((size**2 * fidelity - 1) / (size**2 - 1), 1e-300)
        left = max(1 - (1 - depolarized) / kept_by_relaxing, 0)
        alone, beside = (_rate(share * (1 - harmless)) for share in (depolarized, left))
        relaxing[0] += np.maximum(alone - relaxing.sum(axis=0), beside)
        return relaxing

    def _store(self, store: Any, wires: dict[Any, Any]) -> None:
        written, read = _wires_in(store.lvalue, wires), _wires_in(store.rvalue, wires)
        self._schedule([*written, *read], 0.0)
        matters = self._strongest(written)
        self._is_affected = self._is_affected | (matters > BLIND)
        self._raise([*written, *read], matters)

    def _control_flow(
        self, operation: Any, qubits: tuple[int, ...], bits: list[Any], wires: dict[Any, Any]
    ) -> None:
        """Go back through a block, with the time of its longest branch and its worst noise."""
        tested = _wires_in(_condition(operation), wires)
        every = [*qubits, *bits, *tested]
        self._schedule(every, 0.0)
        self._end_waits(qubits)
        branches = []
        for block in operation.blocks:
            inner = dict(zip([*block.qubits, *block.clbits], [*qubits, *bits]))
            branches.append(self._branch())
            branches[-1]._pass_block(operation, block, inner, tested)
        if _may_run_no_block(operation):
            branches.append(self._branch())
        start = max(own._lead(every) for own in branches)
        if isinstance(operation, BoxOp) and operation.duration is not None:
            start = max(start, self._lead(every) + self._longest(operation))
        for own in branches:
            for qubit in qubits:
                # A short branch may be padded at either end.
                sensitivity = np.maximum(own._sensitivity(qubit), self._sensitivity(qubit))
                seconds = own._waits.get(qubit, 0.0) + start - own._lead([qubit])
                own.noise += self._relaxation(qubit, seconds)[:, sensitivity]
        self.noise += np.max([own.noise for own in branches], axis=0)
        for wire in {wire for own in branches for wire in own._sensitivities}:
            sensitivities = [own._sensitivity(wire) for own in branches]
            if any(
                sensitivity is not self._sensitivities.get(wire) for sensitivity in sensitivities
            ):
                self._sensitivities[wire] = np.max(sensitivities, axis=0)
        is_affected = np.any([own._is_affected for own in branches], axis=0)
        self._is_affected = self._is_affected | is_affected
        self._raise(tested, is_affected * np.int8(POPULATION))
        decision = 0.0 if isinstance(operation, BoxOp) else FEED_FORWARD
        self._leads.update(dict.fromkeys(every, start + decision))
        self._wait(qubits, decision)

    def _branch(self) -> _Sensitivities:
        """Return a copy that has met no noise and no instruction yet."""
        branch = copy.copy(self)
        branch._sensitivities, branch._leads, branch._waits = (
            dict(self._sensitivities),
            dict(self._leads),
            {},
        )
        branch.noise, branch._is_affected = np.zeros_like(self.noise), self._blind > 0
        return branch

    def _pass_block(
        self, operation: Any, block: QuantumCircuit, wires: dict[Any, Any], tested: list[Any]
    ) -> None:
        if isinstance(operation, ForLoopOp):
            indices, parameter, _ = operation.params
            self.may_skip |= _has_jump(block)
            for index in reversed(indices):
                self._loop_values = {**self._loop_values, parameter: index}
                self.pass_back(block.data, wires)
        elif isinstance(operation, WhileLoopOp):
            self._pass_endless_loop(block, wires, tested)
        else:
            self.pass_back(block.data, wires)

    def _pass_endless_loop(
        self, block: QuantumCircuit, wires: dict[Any, Any], tested: list[Any]
    ) -> None:
        """Go round until the light cones stop growing, and repeat the last round for ever."""
        self.may_skip, every, size = True, [*wires.values(), *tested], -1
        qubits = [wires[qubit] for qubit in block.qubits]
        while size < (
            size := sum(int(sensitivity.sum()) for sensitivity in self._sensitivities.values())
        ):
            self.noise, end = np.zeros_like(self.noise), self._lead(every)
            self.pass_back(block.data, wires)
            self._raise(tested, self._is_affected * np.int8(POPULATION))
            self._schedule(every, FEED_FORWARD)
            self._wait(qubits, FEED_FORWARD)
            self._end_waits(qubits)
        self.noise *= _ENDLESS
        self._schedule(every, _ENDLESS * (self._lead(every) - end))

    def _sensitivity(self, wire: Any) -> np.ndarray:
        return self._sensitivities.get(wire, self._blind)

    def _strongest(self, wires: Iterable[Any]) -> np.ndarray:
        strongest = self._blind
        for wire in wires:
            strongest = np.maximum(strongest, self._sensitivity(wire))
        return strongest

    def _raise(self, wires: Iterable[Any], sensitivity: np.ndarray) -> None:
        for wire in wires:
            self._sensitivities[wire] = np.maximum(self._sensitivity(wire), sensitivity)

    def _set(self, wires: Iterable[Any], sensitivity: np.ndarray) -> None:
        if self.may_skip:
            self._raise(wires, sensitivity)
        else:
            self._sensitivities.update(dict.fromkeys(wires, sensitivity))

    def _lead(self, wires: Iterable[Any]) -> float:
        """Return the most seconds from here to the circuit's end on any of these wires."""
        return max((self._leads.get(wire, 0.0) for wire in wires), default=0.0)

    def _schedule(self, wires: Sequence[Any], seconds: float) -> None:
        """Place an instruction before all that follows on its wires, for which its qubits wait."""
        end = self._lead(wires)
        for wire in wires:
            if isinstance(wire, int):
                self._wait([wire], end - self._leads.get(wire, 0.0))
            self._leads[wire] = end + seconds

    def _wait(self, qubits: Iterable[int], seconds: float) -> None:
        for qubit in qubits:
            self._waits[qubit] = self._waits.get(qubit, 0.0) + seconds

    def _end_waits(self, qubits: Iterable[int]) -> None:
        """Count the waits of these qubits, which an instruction may have taken out of 0."""
        for qubit in qubits:
            if seconds := self._waits.pop(qubit, 0.0):
                self.noise += self._relaxation(qubit, seconds)[:, self._sensitivity(qubit)]

    def _add_faults(self, chances: np.ndarray) -> None:
        self.noise[0] += _rate(chances)

    def _lifetimes(self, qubit: int) -> tuple[float, float]:
        t1, t2 = self._device.lifetimes[qubit].tolist()
        return t1, min(t2, 2 * t1)

    def _relaxation(self, qubit: int, seconds: float) -> np.ndarray:
        """Return the noise of a wait, by (faults or damping, sensitivity)."""
        decay, dephasing = (seconds / lifetime for lifetime in self._lifetimes(qubit))
        if dephasing >= decay:
            # A mixture of a reset, a phase flip and nothing.
            faults, damping = decay - math.log((1 + math.exp(decay - dephasing)) / 2), 0.0
        else:
            # Such a mixture with T2 = T1, and then pure amplitude damping.
            faults, damping = 2 * dephasing - decay, -math.expm1(2 * (dephasing - decay))
        return np.array([[0, decay, faults], [0, 0, damping]])

    def _longest(self, timed: Any) -> float:
        """Return the seconds of a delay or a box, in the row where it is longest."""
        duration = timed.duration
        if isinstance(duration, ParameterExpression):
            for own in duration.parameters & self._loop_values.keys():
                duration = duration.bind({own: self._loop_values[own]})
            rows = Angles([duration], list(self._source.outline.circuit.parameters))
            duration = float(rows.at(self._source.values).max(initial=rows.fixed[0]))
        return seconds_of(duration, timed.unit, self._device)


def _rate(chances: np.ndarray) -> np.ndarray:
    """Return minus the logarithm of the chance of no fault, kept finite."""
    return -np.log1p(-np.minimum(chances, 1 - 1e-15))


def _condition(operation: Any) -> Any:
    if isinstance(operation, SwitchCaseOp):
        return operation.target
    return operation.condition if isinstance(operation, (IfElseOp, WhileLoopOp)) else None


def _may_run_no_block(operation: Any) -> bool:
    if isinstance(operation, IfElseOp):
        return len(operation.blocks) == 1
    return isinstance(operation, (SwitchCaseOp, WhileLoopOp))


def _has_jump(block: QuantumCircuit) -> bool:
    return any(
        any(map(_has_jump, item.operation.blocks))
        if item.is_control_flow()
        else item.name in ("break_loop", "continue_loop")
        for item in block.data
    )


def _wires_in(value: Any, wires: dict[Any, Any]) -> list[Any]:
    """Return the classical bits and variables of a condition or an expression."""
    if isinstance(value, tuple):
        return _wires_in(value[0], wires)
    if isinstance(value, Clbit):
        return [wires.get(value, value)]
    if isinstance(value, ClassicalRegister):
        return [wires.get(bit, bit) for bit in value]
    if isinstance(value, expr.Expr):
        return [
            wire
            for own in expr.iter_vars(value)
            for wire in ([own] if own.standalone else _wires_in(own.var, wires))
        ]
    return []
