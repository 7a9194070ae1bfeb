"""What a finished circuit does on parts of the device that do not work."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from qiskit import QuantumCircuit

from ..target.device import DEAD, Calibration, Device


def dead_gates(circuit: QuantumCircuit, device: Device) -> set[tuple[int, ...]]:
    """The couplers and single qubits on which it has a gate that does not work."""
    found = set()
    for name, qubits in set(_instructions(circuit, range(circuit.num_qubits))):
        is_dead = device.calibrations(name).get(qubits, Calibration()).error >= DEAD
        if len(qubits) == 2 and not device.calibrations(name) and name != "barrier":
            # The pass manager writes other gates than those that were calibrated.
            is_dead = device.is_dead(*qubits)
        if is_dead and not name.startswith("measure"):
            found.add(tuple(sorted(qubits)))
    return found


def _instructions(
    circuit: QuantumCircuit, outer: Sequence[int]
) -> Iterator[tuple[str, tuple[int, ...]]]:
    index = dict(zip(circuit.qubits, outer))
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                yield from _instructions(block, qubits)
        else:
            yield item.name, qubits


def dead_links(
    circuit: QuantumCircuit, homes: dict[int, int], device: Device
) -> set[tuple[int, ...]]:
    """The dead couplers on which ``homes`` puts the two qubits of a gate."""
    pairs = {
        tuple(sorted(homes[qubit] for qubit in qubits))
        for name, qubits in _instructions(circuit, range(circuit.num_qubits))
        if len(qubits) == 2 and name != "barrier" and homes.keys() >= set(qubits)
    }
    return {pair for pair in pairs if device.is_dead(*pair)}
