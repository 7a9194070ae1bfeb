"""The fastest reset that a qubit has."""

from __future__ import annotations

from functools import cache, partial

from qiskit import QuantumCircuit
from qiskit.circuit import Instruction, Reset

from ..target.description import TargetDescription


def best_reset(target: TargetDescription, qubit: int) -> Instruction:
    """For a physical qubit. A device's own kinds, such as ``reset_2``, fail in a simulator."""
    device = target.device
    if device is None or device.target is None:
        return Reset()
    seconds = {}
    for name in ("reset", *sorted(target.instructions.extra)):
        if name.startswith("reset") and (known := device.calibrations(name).get((qubit,))):
            seconds[name] = known.seconds or float("inf")
    if not seconds:
        return Reset()
    return device.target.operation_from_name(min(seconds, key=seconds.__getitem__))


def with_best_resets(circuit: QuantumCircuit, target: TargetDescription) -> QuantumCircuit:
    """Change the resets of a transpiled circuit in place, unless it has been scheduled."""
    names = circuit.count_ops()
    if target.instructions.extra and "reset" in names and "delay" not in names:
        best = cache(partial(best_reset, target))
        for position, item in enumerate(circuit.data):
            if item.name == "reset":
                qubit = circuit.find_bit(item.qubits[0]).index
                circuit.data[position] = item.replace(operation=best(qubit))
    return circuit
