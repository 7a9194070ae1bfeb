"""The factor of a block given by matrices: operators by a route, then their dilation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..series import closed_form, numeric
from ..series.operators import Family, SeriesTooLong, as_one_dense
from ..series.truncation import dropped_probability, prune
from ..systems.blocks import Block
from ..systems.commutation import fit
from ..systems.numbers import EPS
from ..systems.routes import Route
from .factors import Expansion, Terms
from .options import Options
from .stinespring import dilate_together
from .sz_nagy import dilate, dilate_chains

_ROUNDING = 1e-8
"""How far Σ K†K may stray from I by rounding before a route is given up."""


def typical_time(block: Block, route: Route) -> float | None:
    """A time at which every term is present, if it is cheap to expand the block there too."""
    largest = {Route.SERIES: 0, Route.DENSE: 2, Route.GENERAL: 2}.get(route, 5)
    if block.num_qubits > largest:
        return None
    rates = block.matrices.losses[block.matrices.losses > 0]
    return 0.83 / (rates.min() if len(rates) else block.matrices.hamiltonian.size)


def expand_matrices(
    block: Block,
    route: Route,
    times: np.ndarray,
    num_times: int,
    tolerance: float,
    order: int | None,
    stinespring: bool,
    options: Options,
    most_terms: int,
) -> Expansion:
    """Only the first ``num_times`` times are run; any others just shape the templates."""
    # A Stinespring circuit puts the dropped probability back, which errs by as much again.
    growth = 2 if stinespring else 1
    tolerance /= growth
    closest = fit(block) if route in (Route.SERIES, Route.LADDER, Route.DENSE) else None
    error = np.zeros(len(times)) if closest is None else closest.error(times)
    budget = max(tolerance - error[:num_times].max(), tolerance / 2)
    chains = None
    if closest is None:
        families = _numeric_operators(block, route, times, order)
    elif route is Route.SERIES and not stinespring:
        chains = closed_form.chains(block.matrices, closest.alphas, times, budget, order)
        families = [word.operator for word in chains.words]
    else:
        families = closed_form.fused_operators(
            block.matrices, closest.alphas, times, budget, order, most_terms
        )
    if chains is None:
        families = prune(families, budget if order is None else 0.0)
    dropped = dropped_probability(families)
    if order is None and not (dropped <= budget + _ROUNDING + 10 * error)[:num_times].all():
        raise SeriesTooLong(
            f'method="{route.method}" loses too many digits here: the probabilities miss 1 by '
            f'{dropped.max():.2g}. Use method="auto", or a shorter time.'
        )
    error += growth * dropped
    if order is None and chains is None:
        total = sum(family.weights.sum(axis=0) for family in families)
        spare = max(float(np.min((growth * tolerance - error) / total)), 0.0)
        options = replace(options, threshold=tolerance, allowance=spare)
    if chains is not None:
        terms = dilate_chains(chains, times, options)
    elif stinespring:
        terms = [dilate_together(families, times, options)]
    else:
        terms = [term for family in families for term in dilate(family, times, options)]
    error += np.sum([term.error for term in terms], axis=0)
    if not block.matrices.hamiltonian.is_diagonal:
        # Rounding in a large frequency leaks into everything that the matrix couples it to.
        error += EPS * block.matrices.hamiltonian.size * times
    terms = [replace(term, weights=term.weights[:num_times]) for term in terms]
    factor = Terms(block.qubits, terms, lambda: as_one_dense(families, times).values[:, 0])
    return Expansion([factor], error[:num_times], [route])


def _numeric_operators(
    block: Block, route: Route, times: np.ndarray, order: int | None
) -> list[Family]:
    if route is Route.DEPHASING:
        return numeric.dephasing_operators(block.matrices, times)
    if route is Route.SHIFT:
        return numeric.shift_operators(block.matrices, times, order)
    return numeric.general_operators(block.matrices, times, order)
