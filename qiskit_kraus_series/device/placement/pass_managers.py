"""Running a preset pass manager with our passes for its layout and routing."""

from __future__ import annotations

import copy
from collections.abc import Callable, Set
from typing import Any

from qiskit import QuantumCircuit
from qiskit.passmanager import FlowControllerLinear
from qiskit.transpiler import Layout, PassManager, TranspilerError
from qiskit.transpiler.passes import (
    CheckMap,
    Optimize1qGatesDecomposition,
    SabreLayout,
    SetLayout,
    TrivialLayout,
    VF2Layout,
    VF2PostLayout,
)

from ...circuit.flattening import empty_like
from ..target.compiler import Compiler
from ..target.device import DEAD, Device, passes_of
from .layout import PlaceAround, PlaceWithoutSwaps, PlaceWithSwaps
from .routing import ROUTERS, RouteOnLiveCouplers, coupling_of


def chosen_layout(manager: Any, circuit: QuantumCircuit) -> list[int] | None:
    """The pass manager's ``initial_layout``, if it has one for this circuit."""
    layout = next((task.layout for task in passes_of(manager) if isinstance(task, SetLayout)), None)
    if isinstance(layout, Layout):
        known = layout.get_virtual_bits()
        layout = [known[qubit] for qubit in circuit.qubits if qubit in known]
    return (
        list(map(int, layout)) if layout is not None and len(layout) == circuit.num_qubits else None
    )


def leaves_layout_open(manager: Any) -> bool:
    """Whether the pass manager is a preset for which the user chose no ``layout_method``."""
    # Without one, level 0 takes the trivial layout and every other level tries VF2.
    return _has(manager, VF2Layout) or _is_level_zero(manager)


def _is_level_zero(manager: Any) -> bool:
    return _has(manager, TrivialLayout) and not _has(manager, Optimize1qGatesDecomposition)


def _has(manager: Any, kind: Any) -> bool:
    return any(isinstance(task, kind) for task in passes_of(manager))


def active(circuit: QuantumCircuit) -> set[int]:
    """The qubits on which the circuit has anything but barriers and delays."""
    acting = {
        q for item in circuit.data if item.name not in ("barrier", "delay") for q in item.qubits
    }
    return {circuit.find_bit(qubit).index for qubit in acting}


def run_placed(
    compiler: Compiler,
    circuit: QuantumCircuit,
    homes: dict[int, int],
    needed: Set[int],
    first: Any = None,
) -> tuple[QuantumCircuit, list[int]]:
    """The transpiled circuit, and the device's qubit on which each of its qubits ends, or -1.

    Only the ``needed`` qubits are placed, and each qubit q of ``homes`` starts on ``homes[q]``. The
    pass ``first`` runs just before the layout is chosen.
    """
    device = compiler.device
    assert device is not None
    if len(needed) > device.num_qubits:
        raise TranspilerError(f"The device has only {device.num_qubits} qubits.")
    number = {qubit: k for k, qubit in enumerate(sorted(needed))}
    homes = {number[qubit]: home for qubit, home in homes.items() if qubit in number}
    compact = circuit if len(needed) == circuit.num_qubits else _only(circuit, number)
    result = _placing(compiler, device, homes, first).run(compact)
    ends = range(len(number)) if result.layout is None else result.layout.final_index_layout()
    return result, [ends[number[q]] if q in number else -1 for q in range(circuit.num_qubits)]


def _only(circuit: QuantumCircuit, number: dict[int, int]) -> QuantumCircuit:
    """The circuit on the qubits in ``number`` alone, renumbered by it. The others must be idle."""
    kept = {circuit.qubits[qubit]: k for qubit, k in number.items()}
    compact = empty_like(circuit, len(kept))
    for item in circuit.data:
        qubits = [kept[qubit] for qubit in item.qubits if qubit in kept]
        if len(qubits) == len(item.qubits):
            compact.append(item.operation, qubits, item.clbits, copy=False)
        elif qubits:
            compact.barrier(qubits)
    return compact


def _placing(compiler: Compiler, device: Device, homes: dict[int, int], first: Any) -> PassManager:
    """A copy of the compiler's pass manager, with our passes in place of those that place and
    route.
    """
    manager = compiler.pass_manager
    is_left_to_us = leaves_layout_open(manager)
    lacks_search = _is_level_zero(manager) and not _has(manager, SabreLayout)
    reroutes = device.has_dead_couplers and _has(manager, ROUTERS)

    def replaced(task: Any) -> Any:
        if isinstance(task, SetLayout) and homes:
            return PlaceAround(homes, device)
        if isinstance(task, SetLayout) and task.layout is None and is_left_to_us:
            return PlaceWithoutSwaps(compiler, device)
        if isinstance(task, TrivialLayout) and lacks_search:
            sabre = SabreLayout(device.coupling, seed=0, skip_routing=True)
            return PlaceWithSwaps(sabre, compiler, device)
        if isinstance(task, (VF2Layout, VF2PostLayout)):
            return None
        if isinstance(task, TrivialLayout) and is_left_to_us:
            return None
        if isinstance(task, SabreLayout) and task.routing_pass is None:
            return PlaceWithSwaps(task, compiler, device)
        if isinstance(task, CheckMap) and reroutes:
            return CheckMap(coupling_of(device.coupler_errors < DEAD), task.property_set_field)
        if isinstance(task, ROUTERS) and reroutes:
            return RouteOnLiveCouplers(task, device)
        return task

    def preceded(task: Any) -> Any:
        return FlowControllerLinear([first, task]) if isinstance(task, SetLayout) else task

    flow = manager.to_flow_controller()
    if first is not None:
        flow = _rewritten(flow, preceded)
    return PassManager([_rewritten(flow, replaced)])


def _rewritten(task: Any, replaced: Callable[[Any], Any]) -> Any:
    """A flow controller with each of its passes replaced, or left out for ``None``."""
    if not hasattr(task, "tasks"):
        return replaced(task)
    inner = [_rewritten(each, replaced) for each in task.tasks]
    task = copy.copy(task)
    task.tasks = tuple(each for each in inner if each is not None)
    return task
