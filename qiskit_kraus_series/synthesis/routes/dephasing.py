"""The route for diagonal operators, under which each entry of ρ only gains a factor."""

from __future__ import annotations

import math

from ... import limits
from ...channels.shifts import dephasing_operators
from ...model.blocks import Block
from ..dilation import expand_families
from ..factors import Expansion
from ..request import Request
from .route import Estimate, Route, filtered_estimate


def _fits(block: Block, request: Request) -> bool:
    small = block.num_qubits <= limits.DEPHASING_QUBITS
    plain = block.is_plain and request.options.order is None and request.longest != math.inf
    return small and plain and block.matrices.is_diagonal


def _expand(block: Block, request: Request) -> Expansion:
    return expand_families(block, request, dephasing_operators(block.matrices, request.times))


def _estimate(block: Block, request: Request) -> Estimate:
    size = block.num_qubits
    return filtered_estimate(block, request, 2.0**size, 8 * 4.0**size)


DEPHASING = Route(
    "fused", "closed form, every operator diagonal", _fits, _estimate, _expand, reusable_qubits=5
)
