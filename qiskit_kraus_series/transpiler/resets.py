"""The fastest reset that a qubit has."""

from __future__ import annotations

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
