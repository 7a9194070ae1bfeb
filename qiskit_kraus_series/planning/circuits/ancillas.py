"""Allocating qubits for the ancillas of a circuit, and reusing them after a reset."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from ...circuit.sketch import Template
from ...device.target.default import QUICK_STATEVECTOR_QUBITS, SMALL_DENSITY_QUBITS
from ...device.target.description import TargetDescription
from ...exceptions import KrausSeriesError
from ...synthesis.factors import Terms
from ...trotter.sampled_jumps import SampledJumps
from ..slots import Slot

FilledSlots = dict[int, tuple[Slot, Template]]
"""The slots that a circuit fills, by their number, each with its template."""


class QubitAllocation(NamedTuple):
    """The qubits of a circuit before transpilation.

    Attributes:
        wires: The qubit of each wire.
        ancillas: The ancilla qubits of each slot.
        reused: Those ancillas of each slot that an earlier slot used, and that need a reset first.
        width: The number of all qubits.
    """

    wires: list[int]
    ancillas: dict[int, list[int]]
    reused: dict[int, list[int]]
    width: int


def allocate_qubits(
    num_wires: int, filled: FilledSlots, target: TargetDescription, max_width: float
) -> QubitAllocation:
    """Return the qubits for a circuit's wires and ancillas.

    An ancilla that is not a filter is reused by a later slot on the same wires, which has to wait
    for it anyway. Slots that could run in parallel share ancillas only if the circuit would be
    wider than ``max_width``, or to spare a simulator.
    """
    allowed = target.instructions
    if not target.has("reset"):
        return _allocate_without_resets(num_wires, filled, target, max_width)
    found = _allocate(num_wires, filled, max_width - num_wires)
    is_costly = found.width > QUICK_STATEVECTOR_QUBITS or any(found.reused.values())
    holds_every_qubit = target.is_local and not allowed.cuts_light_cones
    if holds_every_qubit and num_wires <= QUICK_STATEVECTOR_QUBITS and is_costly:
        found = _allocate(num_wires, filled, 0)
    resets = any(template.resets for _, template in filled.values())
    if allowed.needs_superop and not resets and found.width > SMALL_DENSITY_QUBITS:
        # A reset takes a density matrix, which costs as much as twice the qubits.
        fresh = _allocate(num_wires, filled, None)
        if fresh.width < min(2 * found.width, QUICK_STATEVECTOR_QUBITS):
            return fresh
    if found.width > allowed.max_width_with_resets and resets:
        raise KrausSeriesError(
            "Steps reset their ancillas, which this primitive cannot follow exactly on "
            f"{found.width} qubits. Use the default Estimator, or wrap Aer's Sampler or a device's."
        )
    if found.width > allowed.max_width_with_resets:
        return _allocate(num_wires, filled, None)
    return found


def count_ancillas(slots: Sequence[Slot], target: TargetDescription) -> int:
    """Return how many ancillas the widest terms of these slots take, given unlimited qubits."""
    filled = {number: (slot, _widest_template(slot)) for number, slot in enumerate(slots)}
    filled = adapted_to_target(filled, target)
    num_wires = 1 + max(max(slot.wires) for slot in slots)
    return _allocate(num_wires, filled, math.inf if target.has("reset") else None).width - num_wires


def _widest_template(slot: Slot) -> Template:
    if isinstance(slot.factor, Terms):
        templates = [option.template for option in slot.factor.options]
    elif isinstance(slot.factor, SampledJumps):
        templates = [circuit.template for circuit in slot.factor.circuits]
    else:
        templates = [slot.factor.circuit(0, False)[0]]
    return max(templates, key=lambda template: template.num_ancillas)


def adapted_to_target(filled: FilledSlots, target: TargetDescription) -> FilledSlots:
    """Replace resets and feed-forward that the target cannot run by fresh ancillas and gates."""
    has_reset = target.has("reset")
    has_feed_forward = target.instructions.supports_mid_circuit_measure and target.has("if_else")
    adapted = {}
    for number, (slot, template) in filled.items():
        if template.num_clbits and not has_feed_forward:
            template = template.with_deferred_measurements()
        if template.resets and not has_reset:
            template = _with_fresh_ancillas(template)
        adapted[number] = slot, template
    return adapted


def _with_fresh_ancillas(template: Template) -> Template:
    """Return the template with a new ancilla wherever it would reset one."""
    size, ops, homes = template.num_qubits, [], list(template.homes)
    wires = list(range(size + template.num_ancillas))
    width = len(wires)
    for op in template.ops:
        if op.name == "reset" and op.qubits[0] >= size:
            (ancilla,) = op.qubits
            wires[ancilla] = width
            width += 1
            if homes:
                homes.append(homes[ancilla - size])
        else:
            ops.append(op._replace(qubits=tuple(wires[qubit] for qubit in op.qubits)))
    return replace(
        template,
        ops=tuple(ops),
        num_ancillas=width - size,
        filters=tuple(wires[qubit] for qubit in template.filters),
        homes=tuple(homes),
    )


def _allocate_without_resets(
    num_wires: int, filled: FilledSlots, target: TargetDescription, max_width: float
) -> QubitAllocation:
    found = _allocate(num_wires, filled, None)
    if found.width > max_width >= num_wires:
        raise KrausSeriesError(
            f"{target.device_name} has no reset, so each ancilla can be used only once. A circuit "
            f"needs {found.width - num_wires:,} of them, and there are "
            f"{int(max_width) - num_wires} idle qubits. Use a device with a reset, or fewer sites, "
            "jumps or steps."
        )
    return found


def _allocate(num_wires: int, filled: FilledSlots, max_ancillas: float | None) -> QubitAllocation:
    """Allocate qubits, with no more than ``max_ancillas`` ancillas if resets can achieve that.

    With ``None``, no ancilla is reused. Each ancilla is numbered right after its *home*, the wire
    that it serves first.
    """
    with_ancillas = {number: pair for number, pair in filled.items() if pair[1].num_ancillas}
    homes: list[int] = []
    last_use: dict[int, tuple[int, ...]] = {}
    by_wire: dict[int, set[int]] = defaultdict(set)
    taken: dict[int, list[int]] = {}
    reused: dict[int, list[int]] = {}
    for number, (slot, template) in with_ancillas.items():
        wanted, reused[number] = template.num_ancillas, []
        if max_ancillas is not None and not template.filters:
            near = {a for wire in slot.wires for a in by_wire[wire] if wire in last_use[a]}
            reused[number] = sorted(near)[:wanted]
            if (short := len(homes) + wanted - len(reused[number]) - max_ancillas) > 0:
                others = sorted(set(last_use) - near, key=lambda a: abs(homes[a] - slot.wires[0]))
                reused[number] += others[: min(int(short), wanted - len(reused[number]))]
        fresh = range(len(homes), len(homes) + wanted - len(reused[number]))
        # Far from their own qubits, ancillas would make a matrix product state exponentially large.
        beside = [slot.wires[qubit] for qubit in template.homes[len(reused[number]) :]]
        homes += beside or [max(slot.wires) if len(with_ancillas) > 1 else num_wires - 1] * len(
            fresh
        )
        taken[number] = [*reused[number], *fresh]
        for ancilla in () if template.filters else taken[number]:
            last_use[ancilla] = slot.wires
            for wire in slot.wires:
                by_wire[wire].add(ancilla)
    after = defaultdict(list)
    for ancilla, home in enumerate(homes):
        after[home].append(ancilla)
    free, wires, qubit_of = count(), [], dict[int, int]()
    for wire in range(num_wires):
        wires.append(next(free))
        qubit_of |= {ancilla: next(free) for ancilla in after.get(wire, ())}
    ancillas = {number: [qubit_of[a] for a in own] for number, own in taken.items()}
    used_before = {number: [qubit_of[a] for a in own] for number, own in reused.items()}
    return QubitAllocation(wires, ancillas, used_before, next(free))
