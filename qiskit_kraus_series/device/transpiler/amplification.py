"""Multiplying the noise of a transpiled circuit, without changing what it does.

Every instruction is replaced by some that take ``factor`` times as long on the same qubits. That
stretches the whole schedule, whoever makes it, and so every wait of an idle qubit too.

qiskit-mitigation folds and extrapolates within Runtime's Executor programs, for Pauli observables
of one circuit. Here the extrapolation is over filtered and weighted sums, on any primitive, which
leaves only the folding in common.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Bit, CircuitInstruction, Delay, Qubit
from qiskit.circuit.library import RZGate, XGate

from ..target.device import Device
from .borrowing import Loan, borrow

_HALF_TURN = RZGate(math.pi)


def amplify(
    circuit: QuantumCircuit, factor: int, device: Device | None, spare: Collection[int] = ()
) -> QuantumCircuit:
    """The circuit with an odd ``factor`` times its noise. Its qubits are the device's.

    A gate G becomes G·(G†·G)…, a delay is repeated, and a reset or a mid-circuit measurement is
    followed by a delay. Barriers stay where they are. Without a device, durations are unknown and
    only two-qubit gates and delays are repeated.

    A reset's own error grows only if one of the ``spare`` qubits is next to it: see ``borrowing``.
    """
    if factor == 1:
        return circuit
    loans = {} if device is None else borrow(circuit, factor, device, spare)
    places, final = range(circuit.num_qubits), _final_measurements(circuit)
    return _Amplifier(factor, device).run(circuit, places, final, loans)


class _Amplifier:
    def __init__(self, factor: int, device: Device | None) -> None:
        self._factor, self._device = factor, device
        self._target = None if device is None else device.target

    def run(
        self,
        circuit: QuantumCircuit,
        places: Sequence[int],
        final: set[int],
        loans: dict[int, Loan],
    ) -> QuantumCircuit:
        """``places`` are the circuit's qubits on the device, and ``final`` positions to leave."""
        place_of = dict(zip(circuit.qubits, places))
        result = circuit.copy_empty_like()
        for position, item in enumerate(circuit.data):
            qubits = tuple(place_of[qubit] for qubit in item.qubits)
            if item.is_control_flow():
                blocks = [self.run(block, qubits, set(), {}) for block in item.operation.blocks]
                result.append(item.replace(operation=item.operation.replace_blocks(blocks)))
                continue
            result.append(item, copy=False)
            if position not in final:
                for added in self._additions(item, qubits, loans):
                    result.append(added, copy=False)
        return result

    def _additions(
        self, item: CircuitInstruction, qubits: tuple[int, ...], loans: dict[int, Loan]
    ) -> list[CircuitInstruction]:
        if item.name == "delay":
            return [item] * (self._factor - 1)
        if item.name.startswith("reset") and (loan := loans.get(qubits[0])):
            # The neighbor's first reset runs beside the qubit's own.
            seconds = (self._factor - loan.repeats) * self._seconds(item.name, qubits)
            return loan.copy_error * loan.repeats + self._wait(item.qubits[0], qubits[0], seconds)
        if item.name.startswith(("reset", "measure")):
            seconds = (self._factor - 1) * self._seconds(item.name, qubits)
            return self._wait(item.qubits[0], qubits[0], seconds)
        undo = self._undo(item, qubits) if item.is_standard_gate() else []
        return [*undo, item] * (self._factor // 2) if undo else []

    def _undo(self, item: CircuitInstruction, qubits: tuple[int, ...]) -> list[CircuitInstruction]:
        """A gate's inverse in the device's gates; nothing for one that is not to be repeated."""
        if item.name == "rzz":
            # Devices take no negative angle here, but X on one side negates it.
            flip = CircuitInstruction(XGate(), item.qubits[:1])
            return [flip, item, flip]
        if len(qubits) == 2:
            return [item.replace(operation=item.operation.inverse())]
        if len(qubits) != 1 or not self._seconds(item.name, qubits):
            return []
        if item.name in ("sx", "rx") and self._runs("rz", qubits):
            turn = CircuitInstruction(_HALF_TURN, item.qubits)
            return [turn, item, turn]
        inverse = item.operation.inverse()
        return [item.replace(operation=inverse)] if self._runs(inverse.name, qubits) else []

    def _wait(self, qubit: Qubit, place: int, seconds: float) -> list[CircuitInstruction]:
        """The nearest delay that the device can time, if there is one."""
        target = self._target
        if target is None or seconds <= 0 or not self._runs("delay", (place,)):
            return []
        if target.dt is None:
            return [CircuitInstruction(Delay(seconds, "s"), [qubit])]
        tick = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        ticks = max(round(seconds / target.dt / tick), math.ceil(target.min_length / tick))
        return [CircuitInstruction(Delay(ticks * tick, "dt"), [qubit])]

    def _runs(self, name: str, qubits: tuple[int, ...]) -> bool:
        return self._target is not None and self._target.instruction_supported(name, qubits)

    def _seconds(self, name: str, qubits: tuple[int, ...]) -> float:
        return 0.0 if self._device is None else self._device.calibration(name, qubits).seconds


def _final_measurements(circuit: QuantumCircuit) -> set[int]:
    """The positions of the measurements that nothing waits for."""
    final = set()
    busy: set[Bit] = set()
    for position in reversed(range(len(circuit))):
        item = circuit.data[position]
        wires = (*item.qubits, *item.clbits)
        if not item.name.startswith(("measure", "delay", "barrier")):
            busy.update(wires)
        elif item.name.startswith("measure") and busy.isdisjoint(wires):
            final.add(position)
    return final
