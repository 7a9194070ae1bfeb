"""The routes by the closed-form Kraus series, for blocks with [H, L] = αL and its relatives.

In the fused routes, each product of jumps is one operator with one dilation. ``SERIES`` is the
construction of Burdine and Blair, which dilates every jump separately.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ... import limits
from ...channels import closed_form
from ...channels.operators import Family
from ...model.blocks import Block, Matrices
from ...model.structure.commutation import CommutatorFit, fit
from ..dilation import (
    as_expansion,
    budget,
    checked_error,
    expand_families,
    keeping_cheap_terms,
    with_circuits,
)
from ..factors import Expansion, TermSize, Unbuilt
from ..lowering.sz_nagy import dilate_chains, ladder_gates
from ..request import Request
from .route import Estimate, Route, dense_estimate, filtered_estimate

_TERMS_WORTH_TRYING = 512
"""The length at which the series is given up, if another route can take over.

A larger value wastes more time on a series that loses. A smaller one gives up cheap circuits.
"""


def _relation_that_holds(block: Block, request: Request) -> CommutatorFit | None:
    """Return the block's commutation relation, if it holds to the tolerance until the end."""
    if request.options.method == "auto" and len(block.jumps) > 1:
        # A weak second jump breaks the relations by little, but may be all that fills a level.
        request = keeping_cheap_terms(block, request)
    closest = fit(block) if request.longest != math.inf else None
    return (
        closest
        if closest is not None and closest.holds(request.longest, request.options.tolerance)
        else None
    )


def _is_ladder(block: Block, request: Request) -> bool:
    return _relation_that_holds(block, request) is not None and block.matrices.is_ladder


def _is_short_ladder(block: Block, request: Request) -> bool:
    """Return whether the series ends by itself or needs no ancilla.

    Any other series grows with time, and a numeric route reaches its merged form directly.
    """
    closest = _relation_that_holds(block, request)
    return (
        closest is not None
        and block.matrices.is_ladder
        and bool(
            request.options.order is not None
            or closest.alphas.all()
            or _all_unitary(block.matrices)
        )
    )


def _all_unitary(block: Matrices) -> bool:
    return all(len(j.values) == j.dim and abs(j.values).min() > 1 - 1e-12 for j in block.jumps)


def _is_dense(block: Block, request: Request) -> bool:
    small = block.num_qubits <= limits.DENSE_QUBITS
    return (
        small and _relation_that_holds(block, request) is not None and not block.matrices.is_ladder
    )


def _is_asked(block: Block, request: Request) -> bool:
    return request.options.method == "series" and (
        _is_ladder(block, request) or _is_dense(block, request)
    )


def _fused(block: Block, request: Request) -> Expansion:
    """Return the series with each product of jumps as one Kraus operator."""
    closest = fit(block)
    assert closest is not None
    error, most = closest.error(request.times), limits.SERIES_TERMS
    if not request.is_last and request.options.order is None:
        most = max(_TERMS_WORTH_TRYING, block.matrices.dim)
    if closest.alphas.all():
        # The series ends by itself, so a finer tolerance adds few terms.
        request = keeping_cheap_terms(block, request)
    cut = closed_form.Cut(budget(request, error), request.options.order, most)
    families = closed_form.fused_operators(block.matrices, closest.alphas, request.times, cut)
    return expand_families(block, request, families, error)


def _unfused(block: Block, request: Request) -> Expansion:
    """Return the series with one dilation for each jump."""
    if request.options.weight_one:
        return _fused(block, request)
    closest = fit(block)
    assert closest is not None
    error = closest.error(request.times)
    cut = closed_form.Cut(budget(request, error), request.options.order, limits.SERIES_TERMS)
    chains = closed_form.chains(block.matrices, closest.alphas, request.times, cut)
    families = [sequence.operator for sequence in chains.sequences]
    error = checked_error(request, families, error)
    # Each jump, and the evolution after the last, has a dilation of its own.
    stages = 1 + max(len(sequence.jumps) for sequence in chains.sequences)
    one = (
        _estimate_ladder(block, request)
        if block.matrices.is_ladder
        else _estimate_dense(block, request)
    )
    factor = Unbuilt(
        block.qubits,
        np.asarray(chains.weights),
        TermSize(stages * one.gates, stages, stages),
        np.arange(len(families)),
        partial(_build_chains, block, request, chains, families),
    )
    return as_expansion(block, request, factor, error)


def _build_chains(
    block: Block, request: Request, chains: closed_form.Chains, families: list[Family]
) -> Expansion:
    terms = dilate_chains(chains, request.times, request)
    return with_circuits(block.qubits, request, terms, families)


def _estimate_ladder(block: Block, request: Request) -> Estimate:
    size = block.num_qubits
    return filtered_estimate(block, request, ladder_gates(size), 4 * 4.0**size)


def _estimate_dense(block: Block, request: Request) -> Estimate:
    return dense_estimate(block, request, 16 * 8.0**block.num_qubits)


LADDER = Route(
    "fused",
    "closed form, each term a diagonal times a shift",
    _is_ladder,
    _estimate_ladder,
    _fused,
    reusable_qubits=5,
)
SHORT_LADDER = replace(LADDER, fits=_is_short_ladder)
DENSE = Route(
    "fused",
    "closed form, each term dilated by its singular values",
    _is_dense,
    _estimate_dense,
    _fused,
    reusable_qubits=2,
)
SERIES = Route(
    "series", "closed form, with one dilation per jump", _is_asked, _estimate_dense, _unfused
)
