"""Snapshots of a channel: for each time, a row of numbers that is linear in the channel.

A row holds the images of a few operators, random ones if many entries of ρ are read. Weights that
give one row from others then give the measured values too, in any state. The generator's
eigenvalues are not used, since they would mislead at exceptional points.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...channels.driven.integration import Integrator
from ...channels.liouvillian import sectors_of, without_shared_phase
from ...channels.propagation import Exponential
from ...channels.sectors import stiff_propagators
from ...model.blocks import Block
from ...model.numbers import EPS
from ...results.rows import row_batches
from .entries import Readout, ReadSector, adjoint_generators, is_small, sectors_read
from .nodes import CHECKED, FITTED, split_probes

_TABLE_NUMBERS = 2**24
"""About the most numbers in one table (128 MB). Wider tables are projected at random."""
_CHECKED_WIDTH = 64
"""The columns onto which the checked table is projected, which keeps a norm to about 10%."""
_DENSE_ENTRIES = 36
"""The largest driven or stiff sector whose whole propagator is computed: all of ρ for 6 levels."""
_STIFF = 1e5
"""The ‖Liouvillian‖·t past which a sector counts as stiff.

Rounding in double precision is then about 2e-11, which begins to show beside the tolerance.
"""
_LEAST_WIDTH = 8
"""The columns that a table keeps beyond its largest possible rank, and the fewest that it needs."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The snapshots of a channel at many times.

    Attributes:
        fitted: By (time, column), the table to which interpolation weights are fitted.
        checked: By (time, column), a table from independent random operators. The norm of the
            residual that the weights leave in it estimates, with a safety factor, the largest error
            for any state and any observable of norm 1.
        rounding: The rounding error of the channels.
        integration: Their error from integrating a drive.
        breaks: By block, the times that separate the smooth pieces of its drive.
    """

    fitted: np.ndarray
    checked: np.ndarray
    rounding: float = 0.0
    integration: float = 0.0
    breaks: dict[Block, np.ndarray] = field(default_factory=dict)


def take_snapshots(
    blocks: Sequence[Block], readout: Readout, start: float, times: np.ndarray, patience: float
) -> Snapshots | None:
    """Return snapshots of the part of the channel that a measurement reads.

    Args:
        blocks: The independent blocks of the system.
        readout: What is measured.
        start: When the evolution starts.
        times: Its durations, in rising order.
        patience: A factor on the classical work that is allowed.

    Returns:
        The snapshots, or ``None`` if they would take more than that work, or too much RAM.
    """
    groups = readout.groups(blocks)
    numbers = sorted({number for group in groups for number in group})
    if _LEAST_WIDTH * len(times) > _TABLE_NUMBERS or not all(is_small(blocks[n]) for n in numbers):
        return None
    # The channels of blocks that are read together multiply.
    if any(len(group) > 1 and sum(blocks[n].num_qubits for n in group) > 16 for group in groups):
        return None
    rng = np.random.default_rng(0)
    parts = {}
    for number in numbers:
        block, table = blocks[number], _SnapshotTable(len(times), rng)
        pattern = readout.pattern(block)
        sectors = sectors_read(block, pattern)
        # An observable of norm 1 has at most this Frobenius norm.
        table.scale = np.sqrt(pattern.any(axis=0).sum())
        if block.drive is not None and sectors:
            part = _of_driven_block(block, sectors, start, times, table)
        else:
            part = _of_constant_block(block, sectors, times, table, patience)
        if part is None:
            return None
        parts[number] = part
    table = _SnapshotTable(len(times), rng)
    # The identity's coefficient goes through the weights too.
    table.add(np.ones((len(times), 1)))
    for group in groups:
        fitted = _product([parts[number].fitted for number in group])
        checked = _product([parts[number].checked for number in group])
        if fitted is None or checked is None:
            return None
        table.add(fitted, checked)
    rounding = max((sum(parts[n].rounding for n in group) for group in groups), default=0.0)
    integration = max((sum(parts[n].integration for n in group) for group in groups), default=0.0)
    breaks = {block: own for part in parts.values() for block, own in part.breaks.items()}
    return Snapshots(*table.finish(), rounding, integration, breaks)


class _SnapshotTable:
    """Collects the columns of snapshots, and projects them at random if they grow too many."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.rng, self.scale = rng, 1.0
        # The rank cannot exceed the number of times.
        self._widths = min(_TABLE_NUMBERS // count, count + _LEAST_WIDTH), _CHECKED_WIDTH
        self._parts = [np.zeros((count, 0))], [np.zeros((count, 0))]

    def add(self, fitted: np.ndarray, checked: np.ndarray | None = None) -> None:
        """Add columns. Without ``checked``, they are the channel's own entries, and serve both."""
        new = fitted, fitted if checked is None else checked
        for parts, columns, width in zip(self._parts, new, self._widths):
            parts.append(self.scale * _real_columns(columns))
            if sum(part.size for part in parts) > 2 * _TABLE_NUMBERS:
                parts[:] = [self._narrowed(parts, width)]

    def add_images(self, chunks: Iterator[np.ndarray], is_random: bool) -> None:
        """Add the images of operators by (time, entry, operator), given a few times at once."""
        tables: tuple[list[np.ndarray], list[np.ndarray]] = [], []
        projections: dict[int, np.ndarray] = {}
        for images in chunks:
            parts = split_probes(images) if is_random else (images, images)
            for kind, (part, width) in enumerate(zip(parts, self._widths)):
                columns = _real_columns(part)
                if (
                    columns.shape[1] > 2 * width
                    or columns.shape[1] * len(self._parts[0][0]) > _TABLE_NUMBERS
                ):
                    if kind not in projections:
                        projections[kind] = self._random_projection(columns.shape[1], width)
                    columns = columns @ projections[kind]
                tables[kind].append(columns)
        self.add(*map(np.concatenate, tables))

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the table to fit and the table to check, each by (time, column)."""
        fitted, checked = (
            self._narrowed(parts, 2 * width) for parts, width in zip(self._parts, self._widths)
        )
        return fitted, checked

    def _narrowed(self, parts: list[np.ndarray], width: int) -> np.ndarray:
        columns = np.hstack(parts)
        if columns.shape[1] <= width:
            return columns
        return columns @ self._random_projection(columns.shape[1], width)

    def _random_projection(self, count: int, width: int) -> np.ndarray:
        return self.rng.normal(size=(count, width)) / np.sqrt(width)


def _real_columns(values: np.ndarray) -> np.ndarray:
    """Return values as real columns. A complex one counts twice, for the transposed sector."""
    columns = np.ascontiguousarray(values).reshape(len(values), -1)
    return np.sqrt(2) * columns.view(float) if np.iscomplexobj(columns) else columns


def _of_constant_block(
    block: Block,
    sectors: list[ReadSector],
    times: np.ndarray,
    table: _SnapshotTable,
    patience: float,
) -> Snapshots | None:
    """Return snapshots of operators on the entries that are read, in the Heisenberg picture."""
    matrices = block.matrices
    # Fast dephasing cancels on the diagonal of ρ, and takes any slow rate there with it.
    losses = float(np.abs(matrices.rates).sum())
    exponentials, rounding = [], 0.0
    for sector, generator in zip(sectors, adjoint_generators(block, sectors)):
        phase = 0.0
        if sector.mirror is None:
            generator, phase = without_shared_phase(generator)
        exponentials.append((Exponential(generator), phase))
    # In arithmetic operations. Running the circuits at every time would take several times this.
    allowed = patience * (3e8 + len(times) * np.clip(100.0 * matrices.dim**4, 2e6, 5e8))
    if sum(exponential.work(times, FITTED + CHECKED) for exponential, _ in exponentials) > allowed:
        return None
    for sector, (exponential, phase) in zip(sectors, exponentials):
        speed = exponential.norm + losses
        if speed * times[-1] > _STIFF and len(sector.entries) <= _DENSE_ENTRIES:
            table.add_images(_stiff_rows(block, sector, times), is_random=False)
            # The circuits' own phases are no more exact than this.
            speed = matrices.hamiltonian.size
        elif speed * times[-1] > 1e3 * _STIFF:
            return None
        else:
            probes, is_random = _probes_on(sector, table.rng)
            table.add_images(_images(exponential, phase, probes, times), is_random)
        rounding = max(rounding, EPS * (speed + abs(phase)) * times[-1])
    return Snapshots(*table.finish(), rounding)


def _probes_on(sector: ReadSector, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Return operators by (entry, operator), and whether they are random.

    There is one for each entry that is read, unless a few random ones are fewer.
    """
    count = len(sector.read)
    is_random = count > FITTED + CHECKED
    values = rng.normal(size=(count, FITTED + CHECKED)) if is_random else np.eye(count)
    probes = np.zeros((len(sector.entries), values.shape[1]))
    probes[sector.read] = values
    return probes, is_random


def _images(
    exponential: Exponential, phase: float, probes: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the probes' images by (time, entry, operator), with the shared frequency put back."""
    reached = 0.0
    for rows in row_batches(len(times), probes.size):
        chunk = times[rows]
        images = exponential(probes, chunk - reached)
        probes, reached = images[-1], chunk[-1]
        yield images * np.exp(1j * phase * chunk)[:, None, None] if phase else images


def _stiff_rows(block: Block, sector: ReadSector, times: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows of a stiff propagator that are read, by (time, entry read, entry before)."""
    (equation,) = sectors_of(block.matrices, [sector.entries], None)
    for rows in row_batches(len(times), len(sector.entries) ** 2):
        yield stiff_propagators(equation, times[rows])[:, sector.read]


def _of_driven_block(
    block: Block, sectors: list[ReadSector], start: float, times: np.ndarray, table: _SnapshotTable
) -> Snapshots | None:
    """Return the rows of the propagator that are read, or its images of a few random operators.

    This is the Schrödinger picture: the adjoint of a driven channel would have to be integrated
    anew for each time.
    """
    drive, entries = block.matrices.drive, [sector.entries for sector in sectors]
    assert drive is not None
    size, inputs, width = sum(map(len, entries)), None, max(map(len, entries))
    if width > _DENSE_ENTRIES:
        width = 2 * FITTED + CHECKED
        inputs = table.rng.normal(size=(size, width))
    if len(times) * size * width > 2 * _TABLE_NUMBERS:
        return None
    integrator = Integrator(drive, start, entries, inputs)
    for sector, images in zip(sectors, integrator(start + times, times[-1])):
        rows = images[:, sector.read] if inputs is None else images
        table.add_images(iter([rows]), is_random=inputs is not None)
    breaks = {block: np.array(integrator.breaks)}
    return Snapshots(*table.finish(), integration=integrator.error, breaks=breaks)


def _product(tables: list[np.ndarray]) -> np.ndarray | None:
    """Return the table of blocks read together: all products of at most one column of each."""
    if len(tables) == 1:
        return tables[0]
    ones = np.ones((len(tables[0]), 1))
    product, *others = (_compressed(np.hstack([ones, table])) for table in tables)
    for other in others:
        if product.size * other.shape[1] > _TABLE_NUMBERS // 4:
            return None
        product = _compressed((product[:, :, None] * other[:, None]).reshape(len(ones), -1))
    return product


def _compressed(table: np.ndarray) -> np.ndarray:
    """Return the fewest columns in which any weights leave the same residual, up to rounding."""
    left, sizes, _ = np.linalg.svd(table, full_matrices=False)
    kept = sizes > 16 * EPS * sizes[0]
    return left[:, kept] * sizes[kept]
