"""Any small block, by the eigenvectors of its Choi matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import limits
from ...series.choi import Choi
from ...series.operators import Dense, Family
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time, rounding
from ..factors import Expansion
from ..lowering.whole import expand_whole
from ..request import Goal, Route


def choi_of(block: Block, goal: Goal) -> Choi:
    if block not in goal.memory:
        goal.memory[block] = Choi(block, goal.order, goal.dense and not goal.precision)
    return goal.memory[block]


def with_estimates(expansion: Expansion, choi: Choi) -> Expansion:
    return replace(expansion, estimates=dict(choi.propagators.estimates))


def stays_whole(block: Block, goal: Goal) -> bool:
    return (
        goal.dense
        and block.num_qubits > 2
        and goal.order is None
        and not goal.stinespring
        and not block.matrices.is_signed
    )


def choi_size(block: Block) -> float:
    bits = block.numbering.charge_bits + 2 * block.numbering.index_bits
    share = 1 if block.band is None else min((1 + block.band) / 2**block.numbering.charge_bits, 1)
    return share * max(
        8 * block.numbering.charge.choi_entries, block.num_levels**2 * 2**bits, 2**18 * (bits > 4)
    )


def is_small(block: Block, goal: Goal) -> bool:
    return (
        block.num_levels <= (limits.GENERAL_LEVELS if goal.dense else limits.GATE_LEVELS)
        and block.num_qubits <= limits.DENSE_QUBITS
    )


def expand_general(block: Block, goal: Goal) -> Expansion:
    choi, dim = choi_of(block, goal), 2**block.num_qubits
    if stays_whole(block, goal):
        return with_estimates(expand_whole(block, goal, choi, rounding(block, goal)), choi)
    scattered = choi.orthogonal(goal.at)
    entries = sum(8.0 * dim**2 * family.values[..., 0].size for family in scattered)
    limits.check_table(entries, "The Kraus operators", times=len(goal.at))
    families: list[Family] = [
        Dense(
            np.concatenate([family.dense(dim) for family in scattered if family.sign == sign]), sign
        )
        for sign in choi.signs
    ]
    return with_estimates(expand_families(block, goal, families), choi)


GENERAL = Route(
    "numeric",
    "general, each term dilated by its singular values",
    f"{limits.GENERAL_LEVELS} levels in general ({limits.GATE_LEVELS} in gates)",
    is_small,
    for_any_time(expand_general, 2),
    choi_size,
)
