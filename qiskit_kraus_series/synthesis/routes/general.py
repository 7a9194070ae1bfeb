"""The route for any small block: its Kraus operators are its Choi matrix's eigenvectors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import limits
from ...channels.choi import Choi
from ...channels.operators import Dense, Family
from ...model.blocks import Block
from ..dilation import expand_families, rounding
from ..factors import Expansion
from ..lowering import lowering_for
from ..request import Request
from .route import Estimate, Route, dense_estimate


def choi_of(block: Block, request: Request) -> Choi:
    """Return the solver of the block's Choi matrices, which all the stages of a run share."""
    narrow = lowering_for(request.target).skips_unread_entries(request)
    return request.cache.once(block, Choi, block, request.options.order, narrow)


def with_estimates(expansion: Expansion, choi: Choi) -> Expansion:
    """Return the expansion with the integration errors that the solver has estimated."""
    return replace(expansion, estimates=dict(choi.propagators.estimates))


def choi_size(block: Block) -> float:
    """Return about how many numbers the Choi matrix and the angles take for each point."""
    bits = block.numbering.charge_bits + 2 * block.numbering.index_bits
    share = 1 if block.band is None else min((1 + block.band) / 2**block.numbering.charge_bits, 1)
    return share * max(
        8 * block.numbering.charge.choi_entries, block.num_levels**2 * 2**bits, 2**18 * (bits > 4)
    )


def is_small(block: Block, request: Request) -> bool:
    """Return whether the block is within the limits for dense Kraus operators."""
    return (
        block.num_levels <= lowering_for(request.target).max_levels
        and block.num_qubits <= limits.DENSE_QUBITS
    )


def expand_general(block: Block, request: Request) -> Expansion:
    """Return the block's expansion in dense Kraus operators."""
    choi, dim = choi_of(block, request), 2**block.num_qubits
    lowering = lowering_for(request.target)
    if lowering.bundles(block, request):
        bundled = lowering.bundled(block, request, choi, rounding(block, request))
        return with_estimates(bundled, choi)
    scattered = choi.orthogonal(request.at)
    entries = sum(8.0 * dim**2 * family.values[..., 0].size for family in scattered)
    limits.check_table(entries, "The Kraus operators", times=len(request.at))
    families: list[Family] = [
        Dense(
            np.concatenate([family.dense(dim) for family in scattered if family.sign == sign]), sign
        )
        for sign in choi.signs
    ]
    return with_estimates(expand_families(block, request, families), choi)


def _estimate(block: Block, request: Request) -> Estimate:
    return dense_estimate(block, request, choi_size(block))


GENERAL = Route(
    "numeric",
    "general, each term dilated by its singular values",
    is_small,
    _estimate,
    expand_general,
    reusable_qubits=2,
)
