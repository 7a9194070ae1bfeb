"""Swaps over live couplers, and over a dead one only where there is no other way."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, PropertySet, TransformationPass
from qiskit.transpiler.basepasses import BasePass
from qiskit.transpiler.passes import BasicSwap, LookaheadSwap, SabreSwap
from scipy.sparse.csgraph import connected_components, dijkstra

from ..target.device import DEAD, Device
from .costs import Demand

ROUTERS = (SabreSwap, LookaheadSwap, BasicSwap)
_HOPS_PER_ERROR = 30
"""A coupler that errs by 3% is as far as two good ones."""


def coupling_of(links: np.ndarray) -> CouplingMap:
    coupling = CouplingMap()
    for qubit in range(len(links)):
        coupling.add_physical_qubit(qubit)
    for a, b in np.argwhere(links).tolist():
        coupling.add_edge(a, b)
    return coupling


def lengths(device: Device) -> np.ndarray:
    """Of each coupler, by (qubit, qubit). A dead one is longer than any way around it."""
    errors = device.coupler_errors
    return 1 + _HOPS_PER_ERROR * errors + np.where(errors < DEAD, 0, 100 * device.num_qubits)


def run_pass(task: BasePass, dag: DAGCircuit, properties: PropertySet) -> DAGCircuit:
    """Run a pass as a part of another."""
    task.property_set = properties
    result = task.run(dag)
    return dag if result is None else result


class RouteOnLiveCouplers(TransformationPass):
    """One of :data:`ROUTERS`, with the same settings."""

    def __init__(self, router: Any, device: Device) -> None:
        super().__init__()
        self._router, self._device = router, device

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Route a circuit that is on the device's qubits."""
        old = self._router
        coupling = coupling_of(self._usable(Demand.of(dag, self._device).links))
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
