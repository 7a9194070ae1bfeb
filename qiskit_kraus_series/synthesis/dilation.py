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
from ..series.truncation import dropped_probability, prune, prune_signed
from ..systems.blocks import Block, constant_block
from ..systems.numbers import EPS
from .factors import Dilated, Expansion, Terms
from .lowering.stinespring import dilate_together
from .lowering.sz_nagy import dilate
from .request import Goal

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
            and not (block.drive and block.drive.functions)
        ):
            values = goal.at.values[-1]
            if block.drive is not None:
                # A value of 0 would hide terms that the next one needs.
                values = np.where(
                    values == 0, np.abs(goal.at.values).max(initial=0) or 0.61, values
                )
            with suppress(KrausSeriesError):
                points = goal.at.and_point(values, _typical_time(block, values))
                # A limit that only the extra point passes is no reason to refuse.
                return expand(block, replace(goal, points=points, spare=1))
        return expand(block, goal)

    return reusable


def _typical_time(block: Block, values: np.ndarray) -> float:
    if block.drive is not None:
        block = constant_block(block.qubits, block.drive.at_values(values), block.eps)
    rates = np.abs(block.matrices.losses[block.matrices.losses != 0])
    return 0.83 / (rates.min() if len(rates) else block.matrices.hamiltonian.size or 1.0)


def budget(goal: Goal, error: np.ndarray | float = 0.0) -> float:
    """The probability that may be dropped, when the operators already err by ``error``."""
    # A Stinespring circuit puts the dropped probability back, which errs by as much again.
    tolerance = goal.tolerance / (1 + goal.stinespring)
    return max(tolerance - np.resize(error, len(goal.at) - goal.spare).max(), tolerance / 2)


def expand_families(
    block: Block, goal: Goal, families: list[Family], error: np.ndarray | float = 0.0
) -> Expansion:
    """The usual end of a route."""
    if goal.longest == np.inf:
        # A symmetry that holds to the input's rounding gives a channel only to that rounding.
        error = error + 4 * block.eps * np.isinf(goal.times)
    if any(family.sign < 0 for family in families):
        families, dropped = prune_signed(families, budget(goal, error))
        error = error + (1 + goal.stinespring) * dropped
        if goal.stinespring and any(family.sign < 0 for family in families):
            raise KrausSeriesError(
                'Negative rates give signed weights here, which dilation="stinespring" has not. '
                'Use "auto".'
            )
    else:
        families = prune(families, budget(goal, error) if goal.order is None else 0.0)
        # What an integrator loses is no fault of the route.
        error = checked_error(goal, families, error, block.drive is None)
    if goal.order is None:
        total = sum(family.weights.sum(axis=0) for family in families)
        spare = max(float(np.min((goal.tolerance - error) / total)), 0.0)
        goal = replace(goal, threshold=goal.tolerance / (1 + goal.stinespring), allowance=spare)
    if goal.stinespring:
        terms = [dilate_together(families, goal.times, goal)]
    else:
        terms = [term for family in families for term in dilate(family, goal.times, goal)]
    return as_expansion(block, goal, terms, error, families)


def checked_error(
    goal: Goal, families: list[Family], error: np.ndarray | float, strict: bool = True
) -> np.ndarray:
    """The error with the dropped probability added, unless that shows lost digits."""
    dropped = dropped_probability(families)
    within = dropped <= budget(goal, error) + _ROUNDING + 10 * error
    if strict and goal.order is None and not within[: len(within) - goal.spare].all():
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
        error += rounding(block, goal)
    terms = [replace(term, weights=term.weights[:count]) for term in terms]
    operators = partial(_first_operators, families, goal.times, 2**block.num_qubits)
    return Expansion([Terms(block.qubits, terms, operators)], error[:count])


def rounding(block: Block, goal: Goal) -> np.ndarray:
    size = block.matrices.hamiltonian.size if block.drive is None else 0.0
    return EPS * size * np.where(np.isinf(goal.times), 0, goal.times)


def _first_operators(
    families: Sequence[Family | Scattered], times: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    parts = [f.dense(dim) if isinstance(f, Scattered) else f.dense(times).values for f in families]
    operators = np.concatenate(parts)[:, 0]
    return operators, np.repeat([f.sign for f in families], list(map(len, parts)))
