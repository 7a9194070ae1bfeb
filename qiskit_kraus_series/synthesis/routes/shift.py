"""The route for a diagonal Hamiltonian, with jumps that each fill one diagonal of a matrix."""

from __future__ import annotations

from dataclasses import replace

from ... import limits
from ...channels.shifts import shift_operators
from ...model.blocks import Block
from ..dilation import expand_families, rounding
from ..factors import Expansion
from ..lowering import lowering_for
from ..lowering.sz_nagy import ladder_gates
from ..request import Request
from .charge import CHARGE
from .route import Estimate, Route, filtered_estimate


def _fits(block: Block, request: Request) -> bool:
    return block.num_qubits <= limits.SHIFT_QUBITS and block.matrices.is_shift


def _is_cheaper_bundled(block: Block, request: Request) -> bool:
    """Return whether to hand the block to the charge route, which can bundle its terms.

    A thermal oscillator has hundreds of terms, which our simulator takes best together.
    """
    if block.measured is None or block.drive is not None or block.num_qubits <= 3:
        return False
    # Only the terms of this route keep a fast rotation exact.
    if rounding(block, request).max() >= request.options.tolerance / 10:
        return False
    return lowering_for(request.target).bundles(block, request) and CHARGE.fits(block, request)


def _estimate(block: Block, request: Request) -> Estimate:
    numbers = 4 * 8.0**block.num_qubits
    if block.measured is not None:
        numbers = max(numbers, 2**17)
    return filtered_estimate(block, request, ladder_gates(block.num_qubits), numbers)


def _expand(block: Block, request: Request) -> Expansion:
    if _is_cheaper_bundled(block, request):
        return CHARGE.expand(block, request)
    families, estimates = shift_operators(block.matrices, request.at, request.options.order)
    return replace(expand_families(block, request, families), estimates=estimates)


SHIFT = Route(
    "numeric",
    "shift structure, each term a diagonal times a shift",
    _fits,
    _estimate,
    _expand,
    reusable_qubits=5,
)
