"""Keeping gates and swaps off a device's dead couplers, and finding those that still lie on one."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, PropertySet, TransformationPass
from qiskit.transpiler.basepasses import BasePass
from qiskit.transpiler.passes import BasicSwap, LookaheadSwap, SabreSwap
from scipy.sparse.csgraph import connected_components, dijkstra

from ..target.device import DEAD, Calibration, Device
from .costs import QubitUsage, instructions_of

ROUTERS = (SabreSwap, LookaheadSwap, BasicSwap)
_HOPS_PER_ERROR = 30
"""Turns error into distance: a coupler that errs by 3% counts as much as two perfect ones."""


def coupling_of(links: np.ndarray) -> CouplingMap:
    """The coupling map with a coupler wherever ``links[qubit, qubit]`` is true."""
    coupling = CouplingMap()
    for qubit in range(len(links)):
        coupling.add_physical_qubit(qubit)
    for a, b in np.argwhere(links).tolist():
        coupling.add_edge(a, b)
    return coupling


def lengths(device: Device) -> np.ndarray:
    """The routing distance across each (qubit, qubit). A dead coupler is longer than any detour."""
    errors = device.coupler_errors
    return 1 + _HOPS_PER_ERROR * errors + np.where(errors < DEAD, 0, 100 * device.num_qubits)


def run_pass(task: BasePass, dag: DAGCircuit, properties: PropertySet) -> DAGCircuit:
    """Run a pass as a part of another."""
    task.property_set = properties
    result = task.run(dag)
    return dag if result is None else result


class RouteOnLiveCouplers(TransformationPass):
    """Route as one of Qiskit's routers would, but over a dead coupler only as a last resort."""

    def __init__(self, router: Any, device: Device) -> None:
        super().__init__()
        self._router, self._device = router, device

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Route a circuit that is on the device's qubits."""
        old = self._router
        coupling = coupling_of(self._usable(QubitUsage.of(dag, self._device).links))
        if isinstance(old, SabreSwap):
            new = SabreSwap(coupling, old.heuristic, old.seed, trials=old.trials)
        elif isinstance(old, LookaheadSwap):
            new = LookaheadSwap(coupling, old.search_depth, old.search_width)
        else:
            new = BasicSwap(coupling)
        return run_pass(new, dag, self.property_set)

    def _usable(self, links: np.ndarray) -> np.ndarray:
        """The live couplers, and the dead ones without which partners could not meet."""
        usable = self._device.coupler_errors < DEAD
        _, parts = connected_components(usable)
        for start, end in np.argwhere(links & (parts[:, None] < parts)):
            if parts[start] == parts[end]:
                continue
            _, previous = dijkstra(lengths(self._device), indices=start, return_predecessors=True)
            qubit = end
            while previous[qubit] >= 0:
                usable[qubit, previous[qubit]] = usable[previous[qubit], qubit] = True
                qubit = previous[qubit]
            _, parts = connected_components(usable)
        return usable


def dead_gates(circuit: QuantumCircuit, device: Device) -> set[tuple[int, ...]]:
    """The couplers and qubits on which a transpiled circuit has a gate that does not work."""
    found = set()
    for name, qubits in set(instructions_of(circuit)):
        is_dead = device.calibrations(name).get(qubits, Calibration()).error >= DEAD
        if len(qubits) == 2 and not device.calibrations(name) and name != "barrier":
            # The pass manager writes other gates than those that were calibrated.
            is_dead = device.is_dead(*qubits)
        if is_dead and not name.startswith("measure"):
            found.add(tuple(sorted(qubits)))
    return found


def dead_links(
    circuit: QuantumCircuit, homes: dict[int, int], device: Device
) -> set[tuple[int, ...]]:
    """The dead couplers on which ``homes`` puts the two qubits of a gate."""
    pairs = {
        tuple(sorted(homes[qubit] for qubit in qubits))
        for name, qubits in instructions_of(circuit)
        if len(qubits) == 2 and name != "barrier" and homes.keys() >= set(qubits)
    }
    return {pair for pair in pairs if device.is_dead(*pair)}
