"""The paper's series, for blocks that satisfy its commutation relation."""

from __future__ import annotations

import math
from dataclasses import replace

from ... import limits
from ...series import closed_form
from ...systems.blocks import Block, Matrices
from ...systems.structure.commutation import Fit, fit
from ..dilation import as_expansion, budget, checked_error, expand_families, for_any_time
from ..factors import Expansion
from ..lowering.sz_nagy import dilate_chains
from ..request import Goal, Route

_TERMS_WORTH_TRYING = 512
"""Where the series is abandoned if another route can take over."""


def _holding(block: Block, goal: Goal) -> Fit | None:
    closest = fit(block) if goal.longest != math.inf else None
    return closest if closest is not None and closest.holds(goal.longest, goal.tolerance) else None


def _is_ladder(block: Block, goal: Goal) -> bool:
    return _holding(block, goal) is not None and block.matrices.is_ladder


def _is_short_ladder(block: Block, goal: Goal) -> bool:
    """Whether the series ends by itself or needs no ancilla.

    Any other grows with time, and a numeric route reaches its merged form directly.
    """
    closest = _holding(block, goal)
    return (
        closest is not None
        and block.matrices.is_ladder
        and bool(goal.order is not None or closest.alphas.all() or _all_unitary(block.matrices))
    )


def _all_unitary(block: Matrices) -> bool:
    return all(len(j.values) == j.dim and abs(j.values).min() > 1 - 1e-12 for j in block.jumps)


def _is_dense(block: Block, goal: Goal) -> bool:
    small = block.num_qubits <= limits.DENSE_QUBITS
    return small and _holding(block, goal) is not None and not block.matrices.is_ladder


def _is_asked(block: Block, goal: Goal) -> bool:
    return goal.method == "series" and (_is_ladder(block, goal) or _is_dense(block, goal))


def _fused(block: Block, goal: Goal) -> Expansion:
    closest = fit(block)
    assert closest is not None
    error, most = closest.error(goal.times), limits.SERIES_TERMS
    if not goal.last and goal.order is None:
        most = max(_TERMS_WORTH_TRYING, block.matrices.dim)
    cut = closed_form.Cut(budget(goal, error), goal.order, most)
    families = closed_form.fused_operators(block.matrices, closest.alphas, goal.times, cut)
    return expand_families(block, goal, families, error)


def _unfused(block: Block, goal: Goal) -> Expansion:
    if goal.stinespring:
        return _fused(block, goal)
    closest = fit(block)
    assert closest is not None
    error = closest.error(goal.times)
    cut = closed_form.Cut(budget(goal, error), goal.order, limits.SERIES_TERMS)
    chains = closed_form.chains(block.matrices, closest.alphas, goal.times, cut)
    families = [sequence.operator for sequence in chains.sequences]
    error = checked_error(goal, families, error)
    return as_expansion(block, goal, dilate_chains(chains, goal.times, goal), error, families)


LADDER = Route(
    "fused",
    "closed form, each term a diagonal times a shift",
    f"{2**limits.LADDER_QUBITS:,} levels ({limits.LADDER_QUBITS} qubits) "
    "for a ladder in closed form",
    _is_ladder,
    for_any_time(_fused, 5),
    lambda block: 4 * 4.0**block.num_qubits,
)
SHORT_LADDER = replace(LADDER, fits=_is_short_ladder)
DENSE = Route(
    "fused",
    "closed form, each term dilated by its singular values",
    f"{2**limits.DENSE_QUBITS} levels ({limits.DENSE_QUBITS} qubits) in closed form in any basis",
    _is_dense,
    for_any_time(_fused, 2),
    lambda block: 16 * 8.0**block.num_qubits,
)
SERIES = Route(
    "series", "closed form, with one dilation per jump", "", _is_asked, _unfused, DENSE.size
)
