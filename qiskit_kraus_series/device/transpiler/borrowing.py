"""Multiplying the error of a reset, by borrowing those of an idle neighbor.

Repeating a reset does not help, since the last one erases the others' errors. But a neighbor that
is reset and then added to the qubit flips it as often as that reset fails. Flips at an assumed rate
would bias the result wherever the assumption is wrong. These vanish with the noise.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.transpiler import generate_preset_pass_manager

from ... import limits
from ...circuit.lowering import TRANSPILER_LOCK
from ..target.device import Device

_CHEAP_WIDTH = 12
"""A circuit that a simulator can hold borrows no further. Each qubit doubles its time."""


class Loan(NamedTuple):
    """The instructions that add one of a neighbor's errors to a qubit, and how often they run."""

    copy_error: list[CircuitInstruction]
    repeats: int


def spare_qubits(circuit: QuantumCircuit, taken: Iterable[int]) -> set[int]:
    """Those that have no instruction, not even a delay, and are not ``taken`` by the user."""
    used = {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
    return {index for index, qubit in enumerate(circuit.qubits) if qubit not in used} - set(taken)


def borrow(
    circuit: QuantumCircuit, factor: int, device: Device, spare: Collection[int]
) -> dict[int, Loan]:
    """By qubit, for those that are reset and have a fitting neighbor. Each lends to one only."""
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
    """``miss`` is the difference between the flips that it adds and those that are wanted."""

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
