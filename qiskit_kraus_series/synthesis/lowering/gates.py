"""Terms in gates, which any primitive runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import limits
from ...channels.choi import Choi
from ...channels.operators import Family
from ...channels.sectors import Sectors
from ...circuit.sketch import Template
from ...model.blocks import Block
from ..factors import Dilated, Expansion, TermSize
from ..request import Request
from . import stinespring


class AlikeParts(NamedTuple):
    """A template of :meth:`Lowering.part` and its angles by point, on each row of ``qubits``."""

    qubits: np.ndarray
    template: Template
    angles: np.ndarray


def propagators(part: Block) -> Sectors:
    return Sectors(part.matrices, [np.arange(4**part.num_qubits)], None)


class Lowering:
    """What routes and planning may ask of the way in which their operators become circuits."""

    max_levels = limits.GATE_LEVELS
    """Of a block with no structure."""
    max_equal_charges = limits.CHARGE_LEVELS // 2
    """Levels that share a value of a conserved charge."""
    max_step_parts = limits.STEP_PARTS
    """Small channels in the circuits of all the counts of steps."""
    max_listed_terms = 128
    """Up to here, multiplying the terms of several blocks is cheaper than circuits of weight 1."""
    numbers_per_part = 64
    """About the angles of one small channel within a step."""
    joins_parts = False
    """True if all the parts of a count of steps are one instruction, by :meth:`joined`."""
    counts_gates = True
    """False if a channel of weight 1 costs no more than one of its terms."""

    def size_together(self, families: list[Family], request: Request) -> TermSize:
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

    def part(self, part: Block, request: Request) -> Expansion:
        """A small channel within a step, if it needs no route."""
        raise NotImplementedError

    def step_precision(self, block: Block, request: Request) -> float:
        """The precision that the block's counts of steps are chosen for; 0 to be nearly exact."""
        return request.reading.precision

    def joined(
        self, parts: Sequence[AlikeParts], block: Block, request: Request, error_share: float
    ) -> tuple[Template, np.ndarray]:
        """One instruction for parts in a row, and its angles by point.

        ``error_share`` is this circuit's in the signed sum of all counts of steps.
        """
        raise NotImplementedError
