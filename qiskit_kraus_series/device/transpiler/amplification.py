"""Amplifying the noise of a transpiled circuit for zero-noise extrapolation.

Every instruction is replaced by a sequence that does the same but takes ``factor`` times as long on
the same qubits. That stretches the whole schedule, so the noise of idle qubits is amplified along
with that of the gates.

Repeating a reset would not amplify its error, since the last one erases the errors of the others.
Instead an idle neighbor is reset too and added to the qubit by a ``cx``, which flips the qubit as
often as that reset fails. Flips at an assumed rate would bias the result wherever the calibration
is wrong, but these vanish with the noise.

qiskit-mitigation folds and extrapolates within Runtime's Executor programs, for Pauli observables
of one circuit. Here the extrapolation is over filtered and weighted sums, on any primitive, which
leaves only the folding in common.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import Bit, CircuitInstruction, Delay, Qubit
from qiskit.circuit.library import RZGate, XGate
from qiskit.transpiler import generate_preset_pass_manager

from ... import limits
from ...circuit.lowering import TRANSPILER_LOCK
from ..target.device import Device

_HALF_TURN = RZGate(math.pi)


def amplify(
    circuit: QuantumCircuit, factor: int, device: Device | None, spare: Collection[int] = ()
) -> QuantumCircuit:
    """A transpiled circuit with its noise multiplied by an odd ``factor``.

    A gate G becomes G·(G†·G)…, a delay is repeated, and a reset or a mid-circuit measurement is
    followed by a delay. Barriers stay where they are. Without a device, durations are unknown and
    only two-qubit gates and delays are repeated. The error of a reset itself is amplified only if
    one of the ``spare`` qubits is next to it.
    """
    if factor == 1:
        return circuit
    loans = {} if device is None else borrow(circuit, factor, device, spare)
    places, final = range(circuit.num_qubits), _final_measurements(circuit)
    return _Amplifier(factor, device).run(circuit, places, final, loans)


class _Amplifier:
    """Rewrites a circuit, and the blocks of its control flow, at one noise factor."""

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
        """The amplified circuit, whose qubits are ``places`` on the device.

        The instructions at the positions ``final`` are left alone. ``loans`` holds, by qubit, the
        neighbor that amplifies its resets.
        """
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
        """The instructions that follow ``item`` to amplify its noise."""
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


_CHEAP_WIDTH = 12
"""A circuit that a simulator can hold borrows neighbors only up to this width.

Each further qubit would double the time of a rehearsal on a fake backend.
"""


class Loan(NamedTuple):
    """The instructions that add a neighbor's reset error to a qubit, and how often they run."""

    copy_error: list[CircuitInstruction]
    repeats: int


def spare_qubits(circuit: QuantumCircuit, taken: Iterable[int]) -> set[int]:
    """The qubits that have no instruction, not even a delay, and are not among those ``taken``."""
    used = {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
    return {index for index, qubit in enumerate(circuit.qubits) if qubit not in used} - set(taken)


def borrow(
    circuit: QuantumCircuit, factor: int, device: Device, spare: Collection[int]
) -> dict[int, Loan]:
    """For each qubit that is reset, a loan from a spare neighbor if one fits. Each lends once."""
    if not spare or device.target is None:
        return {}
    resets = Counter(
        (circuit.find_bit(item.qubits[0]).index, item.name)
        for item in circuit.data
        if item.name.startswith("reset")
    )
    width, free = circuit.num_qubits - len(spare), set(spare)
    room = len(free) if width > limits.STATEVECTOR_QUBITS else _CHEAP_WIDTH - width
    loans: dict[int, Loan] = {}
    for (qubit, name), _ in resets.most_common():
        if len(loans) >= room or qubit in loans:
            continue
        if offer := _best_offer(qubit, name, factor, device, free):
            free.remove(offer.lender)
            copy_error = _copy_error(circuit, qubit, offer.lender, name, device)
            loans[qubit] = Loan(copy_error, offer.repeats)
    return loans


class _Offer(NamedTuple):
    """A neighbor that could lend its reset errors, and by how much its flips ``miss`` the aim."""

    miss: float
    repeats: int
    lender: int


def _best_offer(
    qubit: int, name: str, factor: int, device: Device, free: set[int]
) -> _Offer | None:
    errors = {own: known.error for (own,), known in device.calibrations(name).items()}
    wanted, offers = (factor - 1) * errors.get(qubit, 0.0), []
    for lender in free.intersection(errors):
        coupler = device.couplers.get((min(qubit, lender), max(qubit, lender)))
        if coupler is None or not errors[lender]:
            continue
        # Two thirds of a gate's error flip the qubit.
        each = errors[lender] + 2 / 3 * coupler.error
        # Too few flips leave some of the bias, but too many would turn it around.
        if repeats := min(int(wanted / each + 1 / 3), factor):
            offers.append(_Offer(abs(repeats * each - wanted), repeats, lender))
    return min(offers, default=None)


def _copy_error(
    circuit: QuantumCircuit, qubit: int, lender: int, name: str, device: Device
) -> list[CircuitInstruction]:
    """The lender's reset, and a CX from it in the device's gates."""
    assert device.target is not None
    copy = QuantumCircuit(circuit.qubits)
    copy.append(device.target.operation_from_name(name), [lender])
    copy.cx(lender, qubit)
    with TRANSPILER_LOCK:
        return list(
            generate_preset_pass_manager(0, target=device.target).translation.run(copy).data
        )
