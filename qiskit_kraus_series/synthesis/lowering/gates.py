"""The interface of a lowering, and its default: terms in gates, which any primitive runs."""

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
    """Equal parts of a Trotter layer: one template and its angles, on ``qubits[part]``."""

    qubits: np.ndarray
    template: Template
    angles: np.ndarray


def propagators(part: Block) -> Sectors:
    """Return the solver of a small part's superoperators, on all the entries of ρ together."""
    return Sectors(part.matrices, [np.arange(4**part.num_qubits)], None)


class Lowering:
    """How Kraus operators become circuits, and the limits that follow from that.

    This class writes gates. Its subclass for the default Estimator keeps matrices whole, and adds
    the methods that are not implemented here.
    """

    max_levels = limits.GATE_LEVELS
    """The most levels of a block that has no structure."""
    max_equal_charges = limits.CHARGE_LEVELS // 2
    """The most levels that may share one value of a conserved charge."""
    max_step_parts = limits.STEP_PARTS
    """The most parts that the circuits of all the numbers of Trotter steps may apply."""
    max_listed_terms = 128
    """The most terms of several blocks that are multiplied out, before Stinespring is tried."""
    numbers_per_part = 64
    """About the number of angles of one part within a Trotter step."""
    joins_parts = False
    """Whether Trotter steps are one instruction, made by :meth:`part` and :meth:`joined`."""
    counts_gates = True
    """Whether gates are what costs. If not, a whole channel costs as much as one term."""

    def size_together(self, families: list[Family], request: Request) -> TermSize:
        """Return the expected size of :meth:`together`, or raise if it passes a limit."""
        return stinespring.size_of(families, request)

    def together(self, families: list[Family], times: np.ndarray, request: Request) -> Dilated:
        """Return one circuit of weight 1 for all the operators."""
        return stinespring.dilate_together(families, times, request)

    def bundles(self, block: Block, request: Request) -> bool:
        """Return whether many of the block's terms share a circuit, by :meth:`bundled`."""
        return False

    def bundled(self, block: Block, request: Request, choi: Choi, error: np.ndarray) -> Expansion:
        """Return the block's expansion in circuits that each hold many terms."""
        raise NotImplementedError

    def skips_unread_entries(self, request: Request) -> bool:
        """Return whether a channel need only be right on the entries of ρ that are read."""
        return False

    def part(self, part: Block, request: Request) -> Expansion:
        """Return the channel of one part of a Trotter step, as a single instruction."""
        raise NotImplementedError

    def step_precision(self, block: Block, request: Request) -> float:
        """Return the precision for which Trotter steps are chosen; 0 means nearly exact."""
        return request.reading.precision

    def joined(
        self, parts: Sequence[AlikeParts], block: Block, request: Request, error_share: float
    ) -> tuple[Template, np.ndarray]:
        """Return one instruction that applies the parts in order, and its angles.

        ``error_share`` is this circuit's share of the error in the extrapolation over steps.
        """
        raise NotImplementedError
