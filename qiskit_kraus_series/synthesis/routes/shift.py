"""A diagonal Hamiltonian, with jumps that each fill one diagonal of their matrix."""

from __future__ import annotations

from dataclasses import replace

from ... import limits
from ...series.numeric import shift_operators
from ...systems.blocks import Block
from ..dilation import expand_families, for_any_time, rounding
from ..factors import Expansion
from ..request import Goal, Route
from .charge import CHARGE
from .general import stays_whole


def _fits(block: Block, goal: Goal) -> bool:
    return block.num_qubits <= limits.SHIFT_QUBITS and block.matrices.is_shift


def _is_cheaper_whole(block: Block, goal: Goal) -> bool:
    """A thermal ladder has hundreds of terms, and the default Estimator takes them together."""
    free = block.measured is not None and block.drive is None and block.num_qubits > 3
    # Only the terms of this route keep a fast rotation exact.
    slow = rounding(block, goal).max() < goal.tolerance / 10
    return free and slow and stays_whole(block, goal) and CHARGE.fits(block, goal)


def _expand(block: Block, goal: Goal) -> Expansion:
    if _is_cheaper_whole(block, goal):
        return CHARGE.expand(block, goal)
    families, estimates = shift_operators(block.matrices, goal.at, goal.order)
    return replace(expand_families(block, goal, families), estimates=estimates)


SHIFT = Route(
    "numeric",
    "shift structure, each term a diagonal times a shift",
    f"{limits.SHIFT_QUBITS} qubits for a diagonal Hamiltonian with jumps that are shifts",
    _fits,
    for_any_time(_expand, 5),
    lambda block: max(4 * 8.0**block.num_qubits, 2**17 * (block.measured is not None)),
)
