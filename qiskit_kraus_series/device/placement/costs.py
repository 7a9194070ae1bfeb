"""How heavily a circuit uses each of its qubits, and the errors that this costs on a device."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from scipy.sparse.csgraph import connected_components

from ..target.device import DEAD, Device

_NATIVE_GATES = {"cx": 1, "cy": 1, "cz": 1, "ecr": 1, "swap": 3, "unitary": 3}
"""The native two-qubit gates that each of these gates becomes. Any other counts as two."""
_TURNS_PER_GATE = 2
"""About the ``sx`` pulses on a qubit for each of its two-qubit gates."""
_UNREAD = 0.25
"""The share of its readout error that an unmeasured qubit is charged.

It must still start in 0, which fails more often where readout does. At 1, an ancilla that is never
measured would take the best readout away from the observed qubit.
"""
_IDLE_READINGS = 0.1
"""The share for a qubit without gates, which may still be observed but has the last choice."""
_LEAST_ERROR = 1e-6
"""Added to every gate error, so that gates count on a device without a calibration too."""


@dataclass(frozen=True, eq=False)
class QubitUsage:
    """How heavily a circuit uses its qubits.

    Attributes:
        gates: The number of native two-qubit gates for each (qubit, qubit).
        readings: The measurements and resets of each qubit, with a fraction for one that has none.
        seconds: An estimate of the circuit's duration.
    """

    gates: np.ndarray
    readings: np.ndarray
    seconds: float

    @classmethod
    def of(cls, dag: DAGCircuit, device: Device) -> QubitUsage:
        size = dag.num_qubits()
        gates, readings, clocks = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        is_active = np.zeros(size, dtype=bool)
        gate_seconds = device.gate.seconds + _TURNS_PER_GATE * device.typical("sx").seconds
        reset_seconds = device.typical("reset").seconds
        for name, qubits in instructions_of(dag_to_circuit(dag, copy_operations=False)):
            if not qubits or name in ("barrier", "delay"):
                continue
            is_active[qubits[0]] = True
            if name.startswith(("measure", "reset")):
                readings[qubits[0]] += 1
            if name.startswith("reset"):
                clocks[qubits[0]] += reset_seconds
            for a, b in combinations(qubits, 2):
                count = _NATIVE_GATES.get(name, 2)
                gates[a, b] = gates[b, a] = gates[a, b] + count
                clocks[a] = clocks[b] = max(clocks[a], clocks[b]) + count * gate_seconds
        # An Estimator's circuit does not show its measurements.
        unseen = _UNREAD if "measure" in dag.count_ops() else 1
        least = np.where(is_active | gates.any(axis=0), unseen, _IDLE_READINGS)
        return cls(gates, np.maximum(readings, least), float(clocks.max(initial=0)))

    @property
    def size(self) -> int:
        return len(self.readings)

    @cached_property
    def links(self) -> np.ndarray:
        """For each (qubit, qubit), whether they share a gate."""
        return self.gates > 0

    @property
    def is_active(self) -> np.ndarray:
        return self.readings > _IDLE_READINGS

    def among(self, qubits: np.ndarray) -> QubitUsage:
        """The usage of some of the qubits alone."""
        return QubitUsage(self.gates[np.ix_(qubits, qubits)], self.readings[qubits], self.seconds)


@dataclass(frozen=True, eq=False)
class PlacementCosts:
    """The costs from which that of a placement adds up: about the number of errors in one shot.

    Attributes:
        usage: How the circuit uses its qubits.
        sites: The cost of each (circuit qubit, device qubit), from readout, single-qubit gates and
            relaxation.
        couplers: The cost of one gate on each (device qubit, device qubit), which is infinite where
            no coupler works.
    """

    usage: QubitUsage
    sites: np.ndarray
    couplers: np.ndarray

    @classmethod
    def of(cls, usage: QubitUsage, device: Device) -> PlacementCosts:
        errors = device.coupler_errors
        couplers = np.where(errors < DEAD, _faults(errors) + _LEAST_ERROR, np.inf)
        rates = 1 / device.lifetimes
        # The infidelity of waiting, averaged over states.
        waiting = usage.seconds * (rates[:, 0] / 6 + rates[:, 1] / 3)
        turns = _TURNS_PER_GATE * (1 + usage.gates.sum(axis=0))
        sites = (
            np.outer(usage.readings, _by_qubit(device, "measure"))
            + np.outer(turns, _by_qubit(device, "sx"))
            + np.outer(usage.is_active, waiting)
        )
        return cls(usage, sites, couplers)

    @cached_property
    def live(self) -> np.ndarray:
        """For each (device qubit, device qubit), whether a working coupler joins them."""
        return np.isfinite(self.couplers)

    def total(self, layout: np.ndarray) -> float:
        """The cost of a layout, which is infinite if some gate has no working coupler."""
        first, second = np.nonzero(np.triu(self.usage.links))
        gates = self.usage.gates[first, second] @ self.couplers[layout[first], layout[second]]
        return float(gates + self.sites[np.arange(len(layout)), layout].sum())


def instructions_of(circuit: QuantumCircuit) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield the name and the qubits of each instruction, also of those inside control flow."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        if item.is_control_flow():
            for block in item.operation.blocks:
                for name, inner in instructions_of(block):
                    yield name, tuple(qubits[number] for number in inner)
        else:
            yield item.name, qubits


def _faults(errors: np.ndarray) -> np.ndarray:
    """The mean numbers of faults, which add up, for these chances of at least one fault."""
    return -np.log1p(-np.minimum(errors, 0.99))


def _by_qubit(device: Device, name: str) -> np.ndarray:
    errors = [device.calibration(name, (qubit,)).error for qubit in range(device.num_qubits)]
    return _faults(np.array(errors))


def components(links: np.ndarray) -> list[np.ndarray]:
    """The qubits of each connected part of a graph, the largest first."""
    count, labels = connected_components(links, directed=False)
    return sorted((np.flatnonzero(labels == k) for k in range(count)), key=len, reverse=True)
