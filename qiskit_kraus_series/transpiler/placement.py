"""Keeping the user's qubits where they were put, with ancillas on the nearest idle ones."""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from collections.abc import Set
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import CouplingMap, Layout, PassManager, TranspilerError
from qiskit.transpiler.passes import SetLayout, VF2PostLayout

from ..target.device import passes_of


def chosen_layout(manager: Any, circuit: QuantumCircuit) -> list[int] | None:
    """The pass manager's ``initial_layout``, if it has one for this circuit."""
    layout = next((task.layout for task in passes_of(manager) if isinstance(task, SetLayout)), None)
    if isinstance(layout, Layout):
        known = layout.get_virtual_bits()
        layout = [known[qubit] for qubit in circuit.qubits if qubit in known]
    return (
        list(map(int, layout)) if layout is not None and len(layout) == circuit.num_qubits else None
    )


def active(circuit: QuantumCircuit) -> set[int]:
    acting = {
        q for item in circuit.data if item.name not in ("barrier", "delay") for q in item.qubits
    }
    return {circuit.find_bit(qubit).index for qubit in acting}


def run_placed(
    manager: Any,
    coupling: CouplingMap,
    circuit: QuantumCircuit,
    homes: dict[int, int],
    needed: Set[int],
) -> tuple[QuantumCircuit, list[int]]:
    """Transpile only the ``needed`` qubits, with qubit q on ``homes[q]`` where that is given.

    Also gives where each qubit ends, or -1.
    """
    if len(needed) > coupling.size():
        raise TranspilerError(f"The device has only {coupling.size()} qubits.")
    kept = {circuit.qubits[qubit]: k for k, qubit in enumerate(sorted(needed))}
    compact = QuantumCircuit(
        QuantumRegister(len(kept), circuit.qregs[0].name), circuit.clbits, *circuit.cregs
    )
    for variable in circuit.iter_declared_vars():
        compact.add_uninitialized_var(variable)
    for stretch in circuit.iter_declared_stretches():
        compact.add_stretch(stretch)
    for item in circuit.data:
        qubits = [kept[qubit] for qubit in item.qubits if qubit in kept]
        if len(qubits) == len(item.qubits):
            compact.append(item.operation, qubits, item.clbits, copy=False)
        elif qubits:
            compact.barrier(qubits)
    if homes:
        layout = _complete(
            compact, {kept[circuit.qubits[q]]: homes[q] for q in needed if q in homes}, coupling
        )
        manager = PassManager([_with_layout(manager.to_flow_controller(), layout)])
    result = manager.run(compact)
    ends = result.layout.final_index_layout()
    return result, [ends[kept[qubit]] if qubit in kept else -1 for qubit in circuit.qubits]


def _complete(circuit: QuantumCircuit, layout: dict[int, int], coupling: CouplingMap) -> list[int]:
    """Put each other qubit on the idle one that is nearest to its partners, the busiest first."""
    links: dict[int, Counter[int]] = defaultdict(Counter)
    for item in (item for item in circuit.data if len(item.qubits) > 1 and item.name != "barrier"):
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        for qubit in qubits:
            links[qubit].update(qubits)
    waiting, distances = (
        sorted(set(range(circuit.num_qubits)) - set(layout)),
        coupling.distance_matrix,
    )
    while waiting:
        qubit = max(
            waiting, key=lambda q: sum(n for other, n in links[q].items() if other in layout)
        )
        partners = {layout[q]: n for q, n in links[qubit].items() if q in layout} or dict.fromkeys(
            layout.values(), 1
        )
        costs = sum(
            (n * np.minimum(distances[home], 1e6) for home, n in partners.items()),
            np.zeros(len(distances)),
        )
        costs[list(layout.values())] = np.inf
        layout[qubit] = int(costs.argmin())
        waiting.remove(qubit)
    return [layout[qubit] for qubit in range(circuit.num_qubits)]


def _with_layout(task: Any, layout: list[int]) -> Any:
    """The same passes, but for those that would choose or change the layout."""
    if isinstance(task, SetLayout):
        return SetLayout(layout)
    if hasattr(task, "tasks"):
        task = copy.copy(task)
        task.tasks = tuple(
            _with_layout(t, layout) for t in task.tasks if not isinstance(t, VF2PostLayout)
        )
    return task
