"""Where ``dilation="auto"`` takes a Stinespring circuit of weight 1 in place of Sz.-Nagy terms.

Sz.-Nagy terms are shallow, but their numbers and weights multiply where several blocks share a
light cone, which no route can see. Both dilations are judged by their weights and their estimated
sizes, before any circuit is built. On a noisy device the expected error decides, and otherwise the
two-qubit gates over all shots. ``filtered`` names the Sz.-Nagy terms, whose ancillas must read 0,
and ``traced`` the Stinespring circuits, whose ancillas are traced out.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .. import limits
from ..device.target.description import TargetDescription
from ..model.observables import Word
from ..synthesis.factors import Expansion, Factor, PauliNoise, Terms, Unbuilt
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import (
    cost_of_shots,
    dense_exposure,
    device_error,
    is_noisy,
    local_exposure,
)
from ..synthesis.request import Request
from .selection import count_terms, group_cones, totals
from .slots import CLASSICAL, Cone, Place, Slots
from .stages import StageExpander

_WEIGHT = 4.5
"""The total weight of a light cone up to which Sz.-Nagy terms are kept without a comparison.

The shots grow with it. A lower value trades shallow circuits for a small saving of shots.
"""
_FILTERS = 4
"""The most filters in a light cone whose terms are sampled.

A filter's ancilla cannot be used again, so a longer chain of evolutions would grow wide.
"""
_SHALLOW_BONUS = 3
"""Weight 1 must cut the two-qubit gates over all shots by this factor, since shallow circuits also
err less.

It was set on two evolutions of a 4-qubit thermal oscillator, whose terms take 46 two-qubit gates
where the Stinespring circuit takes 8188. A higher value keeps weights that cost many shots.
"""
_FRESH_QUBITS = 22
"""The widest statevector that ancillas which cannot be reset may ask for: 64 MB."""


def choose_dilations(
    expander: StageExpander, expansions: dict[Place, Expansion]
) -> dict[Place, Expansion]:
    """Return the expansions, with Stinespring dilations where terms multiply and those pay."""
    filtered, words = expander.slots(expansions), expander.words
    if filtered.truncated:
        return expansions
    cones = set(filtered.cones(words))
    places = {place for cone in cones for place in _multiplying_blocks(filtered, cone, expander)}
    crowding = _blocks_short_of_ancillas(filtered, words, expander)
    changed = {}
    for place in sorted(places | crowding):
        if (expansion := expander.with_weight_one(place)) is not None:
            changed[place] = expansion
    if not changed:
        return expansions
    changed = expansions | changed
    traced = expander.slots(changed)
    if not _fits(traced, filtered, expander.target):
        return expansions
    if crowding or _needs_weight_one(filtered, cones, expander):
        return changed
    request = Request(target=expander.target, reading=expander.reading)
    if is_noisy(request):
        before = max(_expected_error(filtered, cone, request) for cone in cones)
        after = max(_expected_error(traced, cone, request) for cone in set(traced.cones(words)))
        return changed if after < before else expansions
    power = 1 if expander.target.is_sampler else 2
    before = max(_gates_run(filtered, cone, power) for cone in cones)
    after = max(_gates_run(traced, cone, power) for cone in set(traced.cones(words)))
    return changed if before > _SHALLOW_BONUS * after else expansions


def _multiplying_blocks(slots: Slots, cone: Cone, expander: StageExpander) -> set[Place]:
    """Return the blocks of a light cone whose terms together are too many, or too heavy."""
    precision, factors = expander.reading.precision, slots.factors(cone)
    # Lists, since a channel that is repeated has the same factor in each of its slots.
    listed = [factor for factor, _, _ in factors if _num_operators(factor) > 1]
    counts = [_num_operators(factor) for factor in listed]
    count, largest = math.prod(counts), max(counts, default=1)
    many = count > lowering_for(expander.target).max_listed_terms * max(largest / 8, 1)
    heaviest = max((factor.totals(())[0].max() for factor in listed), default=1.0)
    heavy = precision > 0 and totals(slots, cone)[0].max() > max(_WEIGHT, 2.5 * heaviest)
    piling: set[Factor] = set(listed) if many or heavy else set()
    # Pauli errors cost no gates and can be sampled, so only an exact run gives them up.
    noises = [(f, local) for f, local, _ in factors if isinstance(f, PauliNoise)]
    errors = math.prod(noise.count(local) for noise, local in noises)
    if not precision and errors > 1 and errors * (1 if many else count) > limits.CIRCUITS // 8:
        # Each generator then takes an ancilla.
        piling |= {noise for noise, _ in noises if len(noise.strings) <= 4 * len(noise.qubits)}
    return {slots.slots[index].place for index in cone if slots.slots[index].factor in piling}


def _blocks_short_of_ancillas(
    slots: Slots, words: Sequence[Word], expander: StageExpander
) -> set[Place]:
    """Return the blocks with filters in each light cone whose filters outnumber the idle qubits.

    As Stinespring circuits, these blocks can reset and share their ancillas.
    """
    device, program = expander.target.device, slots.program
    if device is None or not expander.target.has("reset"):
        return set()
    every_slot = tuple(range(len(slots.slots)))
    if slots.num_filters(every_slot) <= device.num_usable - len(program.active_wires):
        return set()
    observed: dict[Cone, set[int]] = defaultdict(set)
    for word, cone in zip(
        words, group_cones(slots, slots.cones(words), expander.reading.precision)
    ):
        observed[cone].update(wire for wire, _ in word)
    crowding = set()
    for cone, wires in observed.items():
        # A Sampler's circuit stays whole.
        ends = program.active_wires if CLASSICAL in wires else wires | slots.wires(cone)
        if slots.num_filters(cone) > device.num_usable - len(program.wires_behind(ends)):
            crowding |= {slots.slots[index].place for index in cone if slots.num_filters((index,))}
    return crowding


def _num_operators(factor: Factor) -> int:
    """Return the number of Kraus operators that one Stinespring circuit could replace."""
    if isinstance(factor, Terms) or (isinstance(factor, Unbuilt) and not factor.is_final):
        return factor.rank or len(factor.weights)
    return 0


def _fits(traced: Slots, filtered: Slots, target: TargetDescription) -> bool:
    """Whether the Stinespring circuits fit the device, or a statevector if nothing can be reset."""
    ancillas, program = _ancillas(traced), traced.program
    largest = max(ancillas, default=0)
    if target.device and len(program.active_wires) + largest > target.device.num_qubits:
        return False
    return (
        program.num_wires + largest <= target.instructions.max_width_with_resets
        or program.num_wires + sum(ancillas) <= _FRESH_QUBITS
        or program.num_wires + sum(_ancillas(filtered)) > limits.STATEVECTOR_QUBITS
    )


def _ancillas(slots: Slots) -> list[int]:
    """Return the number of ancillas in each slot that holds a dilation."""
    factors = (slot.factor for slot in slots.slots)
    return [factor.size.ancillas for factor in factors if isinstance(factor, (Terms, Unbuilt))]


def _needs_weight_one(filtered: Slots, cones: set[Cone], expander: StageExpander) -> bool:
    """Whether terms that multiply are no option, because they cannot be sampled."""
    precision = expander.reading.precision
    if not precision or not lowering_for(expander.target).counts_gates:
        return True
    return any(
        filtered.num_filters(cone) > _FILTERS or not _can_be_sampled(filtered, cone, precision)
        for cone in cones
    )


def _expected_error(slots: Slots, cone: Cone, request: Request) -> float:
    """Return a light cone's Trotter error and device error, plus a price for its shots."""
    places = {slots.slots[index].place for index in cone}
    error = sum(slots.expansions[place].estimates.get("step_error", 0.0) for place in places)
    for factor, _, _ in slots.factors(cone):
        if not isinstance(factor, (Terms, Unbuilt)):
            continue
        (gates, ancillas, filters), width = factor.size, len(factor.qubits)
        if width > limits.DENSE_QUBITS:
            exposure = local_exposure(gates, width)
        else:
            exposure = dense_exposure(gates, width + ancillas, filters, request)
        error += device_error(exposure, request)
    total, of_signs = np.minimum(totals(slots, cone), 1e100)
    shots = total * (of_signs if request.target.is_sampler else total)
    # Weights that multiply soon ask for more than can be paid, so the shots count in full.
    return error + cost_of_shots(float(shots.max()), request) / 4


def _gates_run(slots: Slots, cone: Cone, power: int) -> float:
    """Return about the two-qubit gates over all shots, which go with this power of the weight."""
    factors = (factor for factor, _, _ in slots.factors(cone))
    gates = sum(factor.size.gates for factor in factors if isinstance(factor, (Terms, Unbuilt)))
    return (1 + gates) * min(float(totals(slots, cone)[0].max()), 1e100) ** power


def _can_be_sampled(slots: Slots, cone: Cone, precision: float) -> bool:
    """Whether a sample stays well within the limits on terms and on distinct circuits."""
    wanted = float(totals(slots, cone)[0].max()) / precision**2
    if min(count_terms(slots, cone), wanted) > limits.TERMS:
        return False
    # For each circuit, how often it is expected to be drawn.
    draws = np.array([len(slots.values) / precision**2])
    for factor, _, _ in slots.factors(cone):
        if isinstance(factor, (Terms, Unbuilt)):
            weights = np.bincount(factor.template_numbers, np.abs(factor.weights).mean(axis=1))
            if len(draws) * len(weights) > 16 * limits.TERMS:
                return False
            draws = np.outer(draws, weights).ravel()
    return -np.expm1(-draws).sum() <= limits.CIRCUITS / 2
