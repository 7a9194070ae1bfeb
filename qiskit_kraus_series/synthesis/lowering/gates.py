"""Terms in gates, which any primitive runs."""

from __future__ import annotations

import numpy as np

from ... import limits
from ...series.choi import Choi
from ...series.operators import Family
from ...systems.blocks import Block
from ..factors import CircuitSize, Dilated, Expansion
from ..request import Request
from . import stinespring


class Lowering:
    """What routes and planning may ask of the way in which their operators become circuits."""

    max_levels = limits.GATE_LEVELS
    """Of a block with no structure."""
    max_equal_charges = limits.CHARGE_LEVELS // 2
    """Levels that share a value of a conserved charge."""
    max_stepped_qubits: float = np.inf
    """Of a block with jumps that takes more than two steps."""
    max_listed_terms = 128
    """Up to here, multiplying the terms of several blocks is cheaper than circuits of weight 1."""
    numbers_per_part = 64
    """About the angles of one small channel within a step."""
    counts_gates = True
    """False if a channel of weight 1 costs no more than one of its terms."""

    def size_together(self, families: list[Family], request: Request) -> CircuitSize:
        """That of :meth:`together`, or its refusal."""
        return stinespring.size_of(families, request)

    def together(self, families: list[Family], times: np.ndarray, request: Request) -> Dilated:
        """One circuit of weight 1 for all the operators."""
        return stinespring.dilate_together(families, times, request)

    def bundles(self, block: Block, request: Request) -> bool:
        """Whether many of the block's terms share a circuit, by :meth:`bundled`."""
        return False

    def bundled(self, block: Block, request: Request, choi: Choi, error: np.ndarray) -> Expansion:
        raise NotImplementedError

    def skips_unread_entries(self, request: Request) -> bool:
        """Whether a channel need only be right on the entries of ρ that are read."""
        return False

    def part(self, part: Block, request: Request) -> Expansion | None:
        """A small channel within a step, if it needs no route."""
        return None
