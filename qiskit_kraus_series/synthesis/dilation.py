"""From a block's Kraus operators to its factor: prune them, check them, and dilate them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..exceptions import KrausSeriesError
from ..series.choi import Scattered
from ..series.operators import Family, SeriesTooLong
from ..series.truncation import dropped_probability, prune
from ..systems.blocks import Block
from ..systems.numbers import EPS
from .factors import Dilated, Expansion, Terms
from .goal import Goal
from .stinespring import dilate_together
from .sz_nagy import dilate

_ROUNDING = 1e-8
"""How far Σ K†K may stray from I by rounding before a route is given up."""

Expand = Callable[[Block, Goal], Expansion]


def for_any_time(expand: Expand, most_qubits: int) -> Expand:
    """Let small blocks draw reusable templates, at one more time that shows every term."""

    def reusable(block: Block, goal: Goal) -> Expansion:
        if (
            goal.reusable
            and not goal.dense
            and goal.order is None
            and block.num_qubits <= most_qubits
        ):
            rates = block.matrices.losses[block.matrices.losses > 0]
            time = 0.83 / (rates.min() if len(rates) else block.matrices.hamiltonian.size)
            # A limit that only the extra time passes is no reason to refuse.
            with suppress(KrausSeriesError):
                return expand(block, replace(goal, points=goal.at.and_time(time), spare=1))
        return expand(block, goal)

    return reusable


def budget(goal: Goal, error: np.ndarray | float = 0.0) -> float:
    """The probability that may be dropped, when the operators already err by ``error``."""
    # A Stinespring circuit puts the dropped probability back, which errs by as much again.
    tolerance = goal.tolerance / (1 + goal.stinespring)
    return max(tolerance - np.resize(error, len(goal.at) - goal.spare).max(), tolerance / 2)


def expand_families(
    block: Block, goal: Goal, families: list[Family], error: np.ndarray | float = 0.0
) -> Expansion:
    """The usual end of a route."""
    families = prune(families, budget(goal, error) if goal.order is None else 0.0)
    error = checked_error(goal, families, error)
    if goal.order is None:
        total = sum(family.weights.sum(axis=0) for family in families)
        spare = max(float(np.min((goal.tolerance - error) / total)), 0.0)
        goal = replace(goal, threshold=goal.tolerance / (1 + goal.stinespring), allowance=spare)
    if goal.stinespring:
        terms = [dilate_together(families, goal.times, goal)]
    else:
        terms = [term for family in families for term in dilate(family, goal.times, goal)]
    return as_expansion(block, goal, terms, error, families)


def checked_error(goal: Goal, families: list[Family], error: np.ndarray | float) -> np.ndarray:
    """The error with the dropped probability added, unless that shows lost digits."""
    dropped = dropped_probability(families)
    within = dropped <= budget(goal, error) + _ROUNDING + 10 * error
    if goal.order is None and not within[: len(within) - goal.spare].all():
        raise SeriesTooLong(
            f"The method loses too many digits here: the probabilities miss 1 by "
            f'{dropped.max():.2g}. Use method="auto", or a shorter time.'
        )
    return error + (1 + goal.stinespring) * dropped


def as_expansion(
    block: Block,
    goal: Goal,
    terms: list[Dilated],
    error: np.ndarray,
    families: Sequence[Family | Scattered],
) -> Expansion:
    error, count = error + np.sum([term.error for term in terms], axis=0), len(error) - goal.spare
    if not block.matrices.hamiltonian.is_diagonal:
        # Rounding in a large frequency leaks into everything that the matrix couples it to.
        error += EPS * block.matrices.hamiltonian.size * goal.times
    terms = [replace(term, weights=term.weights[:count]) for term in terms]
    operators = partial(_first_operators, families, goal.times, 2**block.num_qubits)
    return Expansion([Terms(block.qubits, terms, operators)], error[:count])


def _first_operators(
    families: Sequence[Family | Scattered], times: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    parts = [f.dense(dim) if isinstance(f, Scattered) else f.dense(times).values for f in families]
    operators = np.concatenate(parts)[:, 0]
    return operators, np.ones(len(operators))
