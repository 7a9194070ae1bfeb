"""Where ``dilation="auto"`` leaves Sz.-Nagy terms for circuits of weight 1."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .. import limits
from ..synthesis.factors import PauliNoise, Terms
from ..synthesis.request import Goal
from ..systems.observables import Word
from .selection import count_terms, totals
from .settings import Capabilities
from .slots import Cone, Slots

_TERMS = 128
_WEIGHT = 4.5
"""Up to these, multiplying terms is cheaper than the deeper circuits."""
_FILTERS = 4
"""A filter's ancilla cannot be used again, so a longer chain would grow wide."""
_SHALLOW_BONUS = 3
"""Shallow circuits also err less, which is worth this many times the gates over all shots."""


def blocks_that_multiply(slots: Slots, words: Sequence[Word], goal: Goal) -> set[tuple[int, int]]:
    """The (step, block) pairs that share a light cone in which terms or weights pile up."""
    found: set[tuple[int, int]] = set()
    precision = goal.precision
    for cone in () if slots.truncated else set(slots.cones(words)):
        factors = [(factor, local) for factor, local, _ in slots.factors(cone)]
        filtered = [
            f
            for f, _ in factors
            if isinstance(f, Terms)
            and not any(t.template.homes for t in f.options[:1])
            and max(f.rank, len(f.options)) > 1
        ]
        counts = [f.rank or len(f.options) for f in filtered] or [1]
        heaviest = max((f.totals(())[0].max() for f in filtered), default=1.0)
        many = math.prod(counts) > max(_TERMS, 16 * max(counts)) / (4 if goal.dense else 1)
        heavy = precision > 0 and totals(slots, cone)[0].max() > max(_WEIGHT, 2.5 * heaviest)
        # Pauli errors cost no gates and can be sampled, so only an exact run gives them up.
        errors = math.prod(f.count(local) for f, local in factors if isinstance(f, PauliNoise))
        paulis = (
            not precision
            and errors > 1
            and errors * (1 if many else math.prod(counts)) > limits.CIRCUITS // 8
        )
        for slot in map(slots.slots.__getitem__, cone):
            synthesis = getattr(slots.program.statements[slot.step].operation, "synthesis", None)
            free = synthesis is None or (synthesis.dilation, synthesis.construction) == (
                "auto",
                "default",
            )
            if free and (
                paulis and _is_small(slot.factor)
                if isinstance(slot.factor, PauliNoise)
                else (many or heavy) and slot.factor in filtered
            ):
                found.add((slot.step, slot.block))
    return found


def _is_small(noise: PauliNoise) -> bool:
    """Whether an ancilla for each generator is still few."""
    return len(noise.strings) <= 4 * len(noise.qubits)


def is_feasible(new: Slots, old: Slots, primitive: Capabilities) -> bool:
    """Without resets every ancilla is fresh, which must not take a statevector out of reach."""
    wires = new.program.num_wires
    needs = [
        [
            max(t.template.num_ancillas for t in s.factor.options)
            for s in slots.slots
            if isinstance(s.factor, Terms)
        ]
        for slots in (new, old)
    ]
    return (
        wires + max(needs[0], default=0) <= primitive.reuse
        or wires + sum(needs[0]) <= 22
        or wires + sum(needs[1]) > limits.STATEVECTOR_QUBITS
    )


def saves_gates(
    new: Slots, old: Slots, words: Sequence[Word], precision: float, primitive: Capabilities
) -> bool:
    """Whether weight 1 pays for its depth. With shots, terms that multiply can be sampled."""
    if not precision or primitive.dense:
        return True
    cones, power = set(old.cones(words)), 1 if primitive.is_sampler else 2
    if any(old.num_filters(c) > _FILTERS or not _can_be_sampled(old, c, precision) for c in cones):
        return True
    before = max(_gates_run(old, cone, power) for cone in cones)
    after = max(_gates_run(new, cone, power) for cone in set(new.cones(words)))
    return before > _SHALLOW_BONUS * after


def _gates_run(slots: Slots, cone: Cone, power: int) -> float:
    """About the two-qubit gates over all shots, which go with this power of the total weight."""
    gates = sum(
        max(sum(len(op.qubits) > 1 for op in term.template.ops) for term in factor.options)
        for factor, _, _ in slots.factors(cone)
        if isinstance(factor, Terms)
    )
    return (1 + gates) * min(float(totals(slots, cone)[0].max()), 1e100) ** power


def _can_be_sampled(slots: Slots, cone: Cone, precision: float) -> bool:
    """Whether a sample stays well within the limits on terms and on distinct circuits."""
    wanted = float(totals(slots, cone)[0].max()) / precision**2
    if min(count_terms(slots, cone), wanted) > limits.TERMS:
        return False
    # For each circuit, how often it is expected to be drawn.
    draws = np.array([len(slots.values) / precision**2])
    for factor in (factor for factor, _, _ in slots.factors(cone) if isinstance(factor, Terms)):
        weights: dict[object, float] = defaultdict(float)
        for term in factor.options:
            weights[term.template] += np.abs(term.weights).mean()
        if len(draws) * len(weights) > 16 * limits.TERMS:
            return False
        draws = np.outer(draws, list(weights.values())).ravel()
    return -np.expm1(-draws).sum() <= limits.CIRCUITS / 2
