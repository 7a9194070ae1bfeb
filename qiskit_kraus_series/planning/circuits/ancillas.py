"""Which qubits the ancillas of a circuit's terms take, and which are reset and used again."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from ...circuit.sketch import Template
from ...device.target.description import TargetDescription
from ...exceptions import KrausSeriesError
from ...synthesis.factors import Terms
from ...trotter.sampled_jumps import SampledJumps
from ..slots import Slot

_STATEVECTOR_QUBITS = 20
_DENSITY_QUBITS = 6
"""Up to here a density matrix is simulated at once."""


class Arrangement(NamedTuple):
    """The qubit of each wire, the ancillas of each slot, and those that were used before."""

    wires: list[int]
    ancillas: dict[int, list[int]]
    used: dict[int, list[int]]
    width: int


def arrange(
    num_wires: int,
    present: dict[int, tuple[Slot, Template]],
    target: TargetDescription,
    room: float,
) -> Arrangement:
    """An ancilla that no filter reads is used again by a term that has to wait for it anyway.

    Terms side by side share ancillas only if there is no more ``room``, or to spare a simulator.
    """
    allowed = target.instructions
    if not target.has("reset"):
        return _all_fresh(num_wires, present, target, room)
    found = _arrange(num_wires, present, room - num_wires)
    crowded = found.width > _STATEVECTOR_QUBITS or any(found.used.values())
    holds_every_qubit = target.is_local and not allowed.cuts_light_cones
    if holds_every_qubit and num_wires <= _STATEVECTOR_QUBITS and crowded:
        found = _arrange(num_wires, present, 0)
    resets = any(template.resets for _, template in present.values())
    if allowed.needs_superop and not resets and found.width > _DENSITY_QUBITS:
        # A reset takes a density matrix, which costs as much as twice the qubits.
        fresh = _arrange(num_wires, present, None)
        if fresh.width < min(2 * found.width, _STATEVECTOR_QUBITS):
            return fresh
    if found.width > allowed.max_width_with_resets and resets:
        raise KrausSeriesError(
            "Steps reset their ancillas, which this primitive cannot follow exactly on "
            f"{found.width} qubits. Use the default Estimator, or wrap Aer's Sampler or a device's."
        )
    if found.width > allowed.max_width_with_resets:
        return _arrange(num_wires, present, None)
    return found


def count_ancillas(slots: Sequence[Slot], target: TargetDescription) -> int:
    """Those that the widest terms of these slots take, where there is room."""
    present = {number: (slot, _widest(slot)) for number, slot in enumerate(slots)}
    present = adapted_to_target(present, target)
    num_wires = 1 + max(max(slot.wires) for slot in slots)
    return _arrange(num_wires, present, math.inf if target.has("reset") else None).width - num_wires


def _widest(slot: Slot) -> Template:
    if isinstance(slot.factor, Terms):
        templates = [option.template for option in slot.factor.options]
    elif isinstance(slot.factor, SampledJumps):
        templates = [circuit.template for circuit in slot.factor.circuits]
    else:
        templates = [slot.factor.circuit(0, False)[0]]
    return max(templates, key=lambda template: template.num_ancillas)


def adapted_to_target(
    present: dict[int, tuple[Slot, Template]], target: TargetDescription
) -> dict[int, tuple[Slot, Template]]:
    """The templates with fresh ancillas in place of resets and classical bits that cannot run."""
    has_reset = target.has("reset")
    has_feed_forward = target.instructions.supports_mid_circuit_measure and target.has("if_else")
    adapted = {}
    for number, (slot, template) in present.items():
        if template.num_clbits and not has_feed_forward:
            template = template.with_deferred_measurements()
        if template.resets and not has_reset:
            template = _with_fresh_ancillas(template)
        adapted[number] = slot, template
    return adapted


def _with_fresh_ancillas(template: Template) -> Template:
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


def _all_fresh(
    num_wires: int,
    present: dict[int, tuple[Slot, Template]],
    target: TargetDescription,
    room: float,
) -> Arrangement:
    found = _arrange(num_wires, present, None)
    if found.width > room >= num_wires:
        raise KrausSeriesError(
            f"{target.device_name} has no reset, so each ancilla can be used only once. A circuit "
            f"needs {found.width - num_wires:,} of them, and there are {int(room) - num_wires} "
            "idle qubits. Use a device with a reset, or fewer sites, jumps or steps."
        )
    return found


def _arrange(
    num_wires: int, present: dict[int, tuple[Slot, Template]], most: float | None
) -> Arrangement:
    """With at ``most`` so many ancillas if that can be; with ``None``, all fresh."""
    dilated = {number: pair for number, pair in present.items() if pair[1].num_ancillas}
    homes: list[int] = []
    last_use: dict[int, tuple[int, ...]] = {}
    by_wire: dict[int, set[int]] = defaultdict(set)
    taken: dict[int, list[int]] = {}
    used: dict[int, list[int]] = {}
    for number, (slot, template) in dilated.items():
        wanted, used[number] = template.num_ancillas, []
        if most is not None and not template.filters:
            near = {a for wire in slot.wires for a in by_wire[wire] if wire in last_use[a]}
            used[number] = sorted(near)[:wanted]
            if (short := len(homes) + wanted - len(used[number]) - most) > 0:
                others = sorted(set(last_use) - near, key=lambda a: abs(homes[a] - slot.wires[0]))
                used[number] += others[: min(int(short), wanted - len(used[number]))]
        fresh = range(len(homes), len(homes) + wanted - len(used[number]))
        # Far from their own qubits, ancillas would make a matrix product state exponentially large.
        beside = [slot.wires[qubit] for qubit in template.homes[len(used[number]) :]]
        homes += beside or [max(slot.wires) if len(dilated) > 1 else num_wires - 1] * len(fresh)
        taken[number] = [*used[number], *fresh]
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
    used_before = {number: [qubit_of[a] for a in own] for number, own in used.items()}
    return Arrangement(wires, ancillas, used_before, next(free))
