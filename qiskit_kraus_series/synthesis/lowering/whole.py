"""Circuits for the default Estimator, in which Kraus operators stay whole matrices.

A simulator applies a matrix far faster than the gates that a device would need for it. The
instructions that hold the matrices are described in ``circuit.dense``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ... import limits
from ...channels.choi import Choi, Scattered
from ...channels.kraus import factor_choi
from ...channels.operators import Family, as_one_dense
from ...circuit.dense import CHANNELS, DILATIONS, STINESPRING, Channels, Tables
from ...circuit.sketch import Op, Template
from ...model.blocks import Block
from ...model.sites import qubits_for
from ...model.structure.charge import Numbering
from ..factors import Dilated, Expansion, Terms, TermSize
from ..request import Request
from .gates import AlikeParts, Lowering, propagators

_ENTRIES = 2**19
"""The most entries of the operators in one circuit, which is 8 MB."""
_WHOLE_QUBITS = range(2, 7)
"""The numbers of qubits for which a whole channel is one instruction."""
_TRUNCATED_PRECISION = 2e-3
"""About the error of a value that the simulator truncates, which finer steps would only raise."""


class WholeLowering(Lowering):
    """The lowering that writes a channel, or many of its terms, as one instruction."""

    max_levels = limits.GENERAL_LEVELS
    max_equal_charges = limits.CHARGE_LEVELS
    max_step_parts = limits.SIMULATED_STEP_PARTS
    max_listed_terms = 32
    numbers_per_part = 8
    joins_parts = True
    counts_gates = False

    def size_together(self, families: list[Family], request: Request) -> TermSize:
        if qubits_for(families[0].values.shape[-1]) not in _WHOLE_QUBITS:
            return super().size_together(families, request)
        count = sum(len(family.values) for family in families)
        return TermSize(1, qubits_for(count), 0)

    def together(self, families: list[Family], times: np.ndarray, request: Request) -> Dilated:
        if qubits_for(families[0].values.shape[-1]) not in _WHOLE_QUBITS:
            return super().together(families, times, request)
        return whole_channel(as_one_dense(families, times).values)

    def bundles(self, block: Block, request: Request) -> bool:
        options = request.options
        is_plain = options.order is None and not options.weight_one
        return is_plain and block.num_qubits > 2 and not block.matrices.is_signed

    def bundled(self, block: Block, request: Request, choi: Choi, error: np.ndarray) -> Expansion:
        """Return circuits that each hold many of one time point's Kraus operators.

        Qubits in equal superposition select the operator, so one run gives the sum over them.
        """
        count = len(request.at)
        terms, dropped, rank = [], [], 0
        for point, (families, lost) in enumerate(choi.quick(request.at, request.options.tolerance)):
            dropped.append(lost)
            rank = max(rank, sum(len(family.values) for family in families))
            for template, weight in _circuits(families, block.numbering, block.num_qubits):
                weights = weight * (np.arange(count) == point)
                terms.append(Dilated(template, np.zeros((count, 0)), weights, np.zeros(count)))
        return Expansion([Terms(block.qubits, terms, None, rank=rank)], error + dropped)

    def skips_unread_entries(self, request: Request) -> bool:
        return not request.reading.precision

    def part(self, part: Block, request: Request) -> Expansion:
        dim, solver = 2**part.num_qubits, propagators(part)
        choi = solver(request.at)[0].reshape(-1, dim, dim, dim, dim).swapaxes(2, 3)
        rank = dim**2 if part.jumps else 1
        vectors = factor_choi(choi.reshape(-1, dim**2, dim**2))[:rank]
        error = np.abs(dim - np.linalg.norm(vectors, axis=(0, 2)) ** 2)
        channel = whole_channel(vectors.reshape(*vectors.shape[:2], dim, dim))
        return Expansion([Terms(part.qubits, [channel], None)], error, estimates=solver.estimates)

    def step_precision(self, block: Block, request: Request) -> float:
        precision = request.reading.precision
        return precision or (_TRUNCATED_PRECISION if _is_wide(block, request) else 0.0)

    def joined(
        self, parts: Sequence[AlikeParts], block: Block, request: Request, error_share: float
    ) -> tuple[Template, np.ndarray]:
        size, num_points = block.num_qubits, len(request.at)
        counts = [len(alike.qubits) for alike in parts]
        qubits, first = np.full((sum(counts), limits.STEP_QUBITS), -1), 0
        kind_of: dict[Tables, int] = {}
        kinds = []
        for alike, count in zip(parts, counts):
            qubits[first : first + count, : alike.qubits.shape[1]] = alike.qubits
            first += count
            tables = alike.template.ops[0].tables
            assert tables is not None
            kinds.append(kind_of.setdefault(tables, len(kind_of)))
        channels = Channels(
            is_wide=_is_wide(block, request),
            error_share=error_share,
            qubits=qubits,
            visits=np.repeat(np.arange(len(parts)), counts),
            kinds=np.array(kinds),
            choices=np.hstack([alike.angles for alike in parts]).T.astype(int),
            tables=[tables.arrays[0] for tables in kind_of],
        )
        width = max(size, int(qubits.max()) + 1)
        op = Op(CHANNELS, tuple(range(width)), None, channels.as_tables())
        return Template((op,), size, width - size), np.arange(num_points, dtype=float)[:, None]


def _is_wide(block: Block, request: Request) -> bool:
    """Whether the light cones of a block's Trotter steps are too wide to simulate exactly.

    Without jumps that is not known beforehand, since a matrix product state may hold them.
    """
    is_deep = max(request.options.steps or [3]) > 2
    return bool(block.jumps) and is_deep and block.num_qubits > limits.NOISY_QUBITS


def whole_channel(operators: np.ndarray) -> Dilated:
    """Return one circuit of weight 1 for the Kraus ``operators[term, point, row, column]``."""
    count, points, dim, _ = operators.shape
    size, ancillas = qubits_for(dim), qubits_for(count)
    op = Op(STINESPRING, tuple(range(size + ancillas)), None, Tables((operators.swapaxes(0, 1),)))
    return Dilated(
        Template((op,), size, ancillas),
        np.arange(points, dtype=float)[:, None],
        np.ones(points),
        np.zeros(points),
    )


def _circuits(
    families: list[Scattered], numbering: Numbering, size: int
) -> Iterator[tuple[Template, float]]:
    """Yield circuits that hold these Kraus operators on ``size`` qubits, with their weights."""
    index, places = numbering.index_bits, numbering.places
    width = index + numbering.charge_bits
    most, left = max(_ENTRIES >> width + index, 1), sum(len(family.values) for family in families)
    queue = [(places[family.rows], places[family.cols], family.values) for family in families]
    while left:
        # A circuit takes a power of two of terms, and is not left half empty unless it is small.
        count = min(most, 1 << qubits_for(left))
        if left < 0.8 * count and count > most // 16:
            count //= 2
        taken, room, left = [], count, max(left - count, 0)
        while room and queue:
            rows, cols, values = queue.pop()
            taken += [np.stack([rows, cols]), values[:room]]
            queue += [(rows, cols, values[room:])] * (len(values) > room)
            room -= len(taken[-1])
        # The scale leaves each operator a norm of at most 1/√2, so that it has a dilation.
        scale = 2 * min(
            max(np.linalg.norm(values, axis=1).max() for values in taken[1::2]) ** 2, 1.0
        )
        tables = Tables((np.array([index, width, scale]), places, *taken))
        selecting = range(width + 1, width + 1 + qubits_for(count))
        ops = [
            *(Op("h", (q,)) for q in selecting),
            Op(DILATIONS, tuple(range(selecting.stop)), None, tables),
        ]
        yield Template(tuple(ops), size, selecting.stop - size, (width,)), scale * count
