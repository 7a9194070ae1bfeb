"""Sampling quantum trajectories, for a light cone that holds sampled jumps.

One draw is a quantum trajectory: the times at which each site jumps. The result is a signed sum of
several circuits, its *arms*, which differ in their Trotter steps or added dephasing. Every arm is
run on the same trajectory, so that their differences scatter little.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from .. import limits
from ..exceptions import warn_caller
from ..trotter.sampled_jumps import DRAWS_PER_SHOT, SampledJumps
from .selection import Selection, count_terms, totals
from .slots import Cone, Slots

_BATCHES = 24
"""The number of independent batches of trajectories, whose scatter gives the sampling error.

With 24 that error is known to about 15%. Fewer would blur it, and more would leave less to gain
from stratifying the jump times within a batch.
"""
_ARMS = 4
"""With more arms than this there are fewer trajectories, so that the number of circuits stays the
same.
"""
_GATES_PER_OP = 3
"""About how many of a device's instructions one gate of a template becomes.

It only serves to keep a plan within the limit on its size.
"""


def has_drawn_circuits(slots: Slots, cone: Cone) -> bool:
    """Whether the light cone holds sampled jumps."""
    return any(isinstance(slots.slots[index].factor, SampledJumps) for index in cone)


def draw_in_batches(
    slots: Slots, cone: Cone, precisions: np.ndarray, copies: int, rng: np.random.Generator
) -> Selection:
    """Return a sample of trajectories for each binding, each with all its arms.

    Args:
        slots: The slots of the stage.
        cone: The light cone to sample.
        precisions: The standard error wanted, by binding.
        copies: The bindings that a plan holds at once, times the sum of its noise factors.
        rng: The source of the draws.
    """
    factors, num_bindings = slots.factors(cone), len(slots.values)
    drawn = [factor for factor, _, _ in factors if isinstance(factor, SampledJumps)]
    # By (arm of the cone, drawn factor).
    arms = np.array(list(product(*(range(len(factor.circuits)) for factor in drawn))))
    weights = np.prod([own.arm_weights[arms[:, n]] for n, own in enumerate(drawn)], axis=0)
    sizes = _batch_sizes(slots, cone, precisions, len(arms), copies)
    counts, total = _BATCHES * sizes, totals(slots, cone)[0]
    num_angles = sum(factor.circuits[0].template.num_angles for factor in drawn)
    entries = int(counts.sum()) * len(arms)
    # Planning holds a few copies of the table of angles.
    limits.check_table(4.0 * entries * num_angles, "The angles of the draws", times=num_bindings)

    tables, coefficients = [], []
    for binding, (size, count) in enumerate(zip(sizes.tolist(), counts.tolist())):
        # All by (draw, arm).
        columns, signs, arms_left = [], np.ones((count, 1)), iter(arms.T)
        for factor, local, points in factors:
            if isinstance(factor, SampledJumps):
                options = factor.draw_arms(points[binding], (_BATCHES, size), rng)
                columns.append(options[:, next(arms_left), None])
            else:
                options, own_signs = factor.draw(local, points[binding], count, rng)
                columns.append(np.repeat(options[:, None], len(arms), axis=1))
                signs = signs * own_signs[:, None]
        tables.append(np.concatenate(columns, axis=2).reshape(-1, len(cone)))
        coefficients.append(signs * weights * total[binding] / np.abs(weights).sum() / count)
    return Selection(
        cone=cone,
        options=np.concatenate(tables).astype(np.int32),
        terms=np.arange(entries),
        bindings=np.repeat(np.arange(num_bindings), counts * len(arms)),
        coefficients=np.concatenate(coefficients).ravel(),
        totals=total,
        draws=counts,
        skipped=np.zeros(num_bindings),
        batches=np.tile(np.arange(_BATCHES), num_bindings).repeat(
            sizes.repeat(_BATCHES) * len(arms)
        ),
    )


def _batch_sizes(
    slots: Slots, cone: Cone, precisions: np.ndarray, num_arms: int, copies: int
) -> np.ndarray:
    """Return the trajectories in one batch, by binding, and warn if the limits allow too few."""
    drawn = [factor for factor, _, _ in slots.factors(cone) if isinstance(factor, SampledJumps)]
    others = tuple(
        index for index in cone if not isinstance(slots.slots[index].factor, SampledJumps)
    )
    wanted = precisions**-2.0
    if count_terms(slots, others) > 1:
        # The other factors are sampled plainly, and so need a draw for each shot.
        wanted *= np.prod(totals(slots, others), axis=0).max()
    elif any(factor.has_resets for factor in drawn):
        wanted *= DRAWS_PER_SHOT * min(_ARMS / num_arms, 1)
    most: float = limits.TERMS / _ARMS
    if any(factor.has_resets for factor in drawn):
        templates = {circuit.template for factor in drawn for circuit in factor.circuits}
        gates = _GATES_PER_OP * sum(len(template.ops) for template in templates)
        most = min(limits.DRAWS, limits.DRAWN_GATES / gates / copies)
    angles = sum(factor.circuits[0].template.num_angles for factor in drawn)
    most = min(most, limits.TABLE_ENTRIES / 4 / angles / num_arms)
    sizes = np.ceil(wanted / _BATCHES - 1e-9).clip(1, max(int(most / _BATCHES), 1)).astype(int)
    if (draws := _BATCHES * sizes.max()) < wanted.max() / 2:
        warn_caller(
            f"Only {draws:,} of the {wanted.max():,.0f} draws that precision={precisions.min():g} "
            "asks for fit in one plan, so stds may be larger than that. Ask for fewer times at "
            "once, or average several runs."
        )
    return sizes
