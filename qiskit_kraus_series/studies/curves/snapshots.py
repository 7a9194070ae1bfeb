"""A sketch of the channel at each time: a row of numbers that is linear in the channel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import sparse

from ...channels.driven.integration import Integrator
from ...channels.liouvillian import liouvillian, on_real_numbers, sectors_of, without_shared_phase
from ...channels.propagation import Exponential
from ...channels.sectors import stiff_propagators
from ...model.blocks import Block
from ...model.numbers import EPS
from .entries import Readout, ReadSector, is_small, sectors_read
from .nodes import CHECKED, FITTED, SAFETY

_NUMBERS = 2**24
"""About the most in one table."""
_CHECKED_WIDTH = 64
_WHOLE = 36
"""Up to this many entries, a driven or stiff sector's propagator is computed whole."""
_STIFF = 1e5
"""The ‖Liouvillian‖·t from which rounding would show beside the tolerance."""
_LEAST_WIDTH = 8


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Both tables are by (time, column).

    If a combination of the times leaves a residual in ``checked``, whose columns are independent
    of those that were ``fitted``, its norm bounds the error for any state and any observable of
    norm 1. ``rounding`` and ``integration`` are the errors of the channels that were sketched.
    ``breaks`` has, by block, the times that part the smooth pieces of its drive.
    """

    fitted: np.ndarray
    checked: np.ndarray
    rounding: float = 0.0
    integration: float = 0.0
    breaks: dict[Block, np.ndarray] = field(default_factory=dict)


class TooCostly(Exception):
    """A sketch would take more time or memory than it can save."""


def take_snapshots(
    blocks: Sequence[Block], readout: Readout, start: float, times: np.ndarray, patience: float
) -> Snapshots:
    """For rising durations from ``start``. ``patience`` multiplies the work that it may take."""
    groups = readout.groups(blocks)
    numbers = sorted({number for group in groups for number in group})
    if _LEAST_WIDTH * len(times) > _NUMBERS or not all(is_small(blocks[n]) for n in numbers):
        raise TooCostly
    # The channels of blocks that are read together multiply.
    if any(len(group) > 1 and sum(blocks[n].num_qubits for n in group) > 16 for group in groups):
        raise TooCostly
    rng = np.random.default_rng(0)
    parts = {}
    for number in numbers:
        block, table = blocks[number], _Table(len(times), rng)
        pattern = readout.pattern(block)
        sectors = sectors_read(block, pattern)
        # An observable of norm 1 has at most this Frobenius norm.
        table.scale = np.sqrt(pattern.any(axis=0).sum())
        if block.drive is not None and sectors:
            parts[number] = _driven(block, sectors, start, times, table)
        else:
            parts[number] = _constant(block, sectors, times, table, patience)
    table = _Table(len(times), rng)
    # The identity's coefficient goes through the weights too.
    table.add(np.ones((len(times), 1)))
    for group in groups:
        fitted = _product([parts[number].fitted for number in group])
        table.add(fitted, _product([parts[number].checked for number in group]))
    rounding = max((sum(parts[n].rounding for n in group) for group in groups), default=0.0)
    integration = max((sum(parts[n].integration for n in group) for group in groups), default=0.0)
    breaks = {block: own for part in parts.values() for block, own in part.breaks.items()}
    return Snapshots(*table.finish(), rounding, integration, breaks)


class _Table:
    """Collects columns, and mixes them at random into fewer once they are too many."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.rng, self.scale = rng, 1.0
        # A rank above the number of times cannot be.
        self._widths = min(_NUMBERS // count, count + _LEAST_WIDTH), _CHECKED_WIDTH
        self._parts = [np.zeros((count, 0))], [np.zeros((count, 0))]

    def add(self, fitted: np.ndarray, checked: np.ndarray | None = None) -> None:
        """Without ``checked``, the columns are the channel's own entries and serve as both."""
        new = fitted, fitted if checked is None else checked
        for parts, columns, width in zip(self._parts, new, self._widths):
            parts.append(self.scale * _real_columns(columns))
            if sum(part.size for part in parts) > 2 * _NUMBERS:
                parts[:] = [self._narrowed(parts, width)]

    def add_images(self, chunks: Iterator[np.ndarray], is_random: bool) -> None:
        """The images of some operators by (time, entry, operator), a few times at once."""
        tables: tuple[list[np.ndarray], list[np.ndarray]] = [], []
        mixers: dict[int, np.ndarray] = {}
        for images in chunks:
            parts = images, images
            if is_random:
                fitted, checked = images[..., :-CHECKED], images[..., -CHECKED:]
                parts = (
                    fitted / np.sqrt(fitted.shape[-1]),
                    checked * (SAFETY / np.sqrt(CHECKED)),
                )
            for kind, (part, width) in enumerate(zip(parts, self._widths)):
                columns = _real_columns(part)
                if (
                    columns.shape[1] > 2 * width
                    or columns.shape[1] * len(self._parts[0][0]) > _NUMBERS
                ):
                    if kind not in mixers:
                        mixers[kind] = self._mixer(columns.shape[1], width)
                    columns = columns @ mixers[kind]
                tables[kind].append(columns)
        self.add(*map(np.concatenate, tables))

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        fitted, checked = (
            self._narrowed(parts, 2 * width) for parts, width in zip(self._parts, self._widths)
        )
        return fitted, checked

    def _narrowed(self, parts: list[np.ndarray], width: int) -> np.ndarray:
        columns = np.hstack(parts)
        if columns.shape[1] <= width:
            return columns
        return columns @ self._mixer(columns.shape[1], width)

    def _mixer(self, count: int, width: int) -> np.ndarray:
        return self.rng.normal(size=(count, width)) / np.sqrt(width)


def _real_columns(values: np.ndarray) -> np.ndarray:
    """Complex values stand for their conjugates too, in the transposed sector."""
    columns = np.ascontiguousarray(values).reshape(len(values), -1)
    return np.sqrt(2) * columns.view(float) if np.iscomplexobj(columns) else columns


def _constant(
    block: Block, sectors: list[ReadSector], times: np.ndarray, table: _Table, patience: float
) -> Snapshots:
    """Operators on the entries that are read, taken backward through the channel."""
    matrices = block.matrices
    adjoint = liouvillian(matrices.hamiltonian, matrices.jumps, matrices.rates).T.tocsr()
    # Fast dephasing cancels on the diagonal of ρ, and takes any slow rate there with it.
    losses = float(np.abs(matrices.rates).sum())
    flows, rounding = [], 0.0
    for sector in sectors:
        generator, phase = _centered(adjoint[sector.entries][:, sector.entries], sector)
        flows.append((Exponential(generator), phase))
    # Running a time takes several times this.
    allowed = patience * (3e8 + len(times) * np.clip(100.0 * matrices.dim**4, 2e6, 5e8))
    if sum(flow.work(times, FITTED + CHECKED) for flow, _ in flows) > allowed:
        raise TooCostly
    for sector, (flow, phase) in zip(sectors, flows):
        speed = flow.norm + losses
        if speed * times[-1] > _STIFF and len(sector.entries) <= _WHOLE:
            table.add_images(_stiff_rows(block, sector, times), is_random=False)
            # The circuits' own phases are no more exact than this.
            speed = matrices.hamiltonian.size
        elif speed * times[-1] > 1e3 * _STIFF:
            raise TooCostly
        else:
            probes, is_random = probes_on(sector, table.rng)
            table.add_images(_images(flow, phase, probes, times), is_random)
        rounding = max(rounding, EPS * (speed + abs(phase)) * times[-1])
    return Snapshots(*table.finish(), rounding)


def probes_on(sector: ReadSector, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Operators by (entry, operator): one for each entry that is read, or else a few at random."""
    count = len(sector.read)
    is_random = count > FITTED + CHECKED
    values = rng.normal(size=(count, FITTED + CHECKED)) if is_random else np.eye(count)
    probes = np.zeros((len(sector.entries), values.shape[1]))
    probes[sector.read] = values
    return probes, is_random


def _centered(generator: sparse.csr_array, sector: ReadSector) -> tuple[sparse.csr_array, float]:
    """The generator without a frequency that all entries share, or else on Re ρ + Im ρ."""
    if sector.swap is not None:
        return on_real_numbers(generator, sector.swap), 0.0
    return without_shared_phase(generator)


def _chunks(times: np.ndarray, numbers_each: int) -> Iterator[np.ndarray]:
    step = max(_NUMBERS // 4 // numbers_each, 1)
    return (times[first : first + step] for first in range(0, len(times), step))


def _images(
    flow: Exponential, phase: float, probes: np.ndarray, times: np.ndarray
) -> Iterator[np.ndarray]:
    reached = 0.0
    for chunk in _chunks(times, probes.size):
        images = flow(probes, chunk - reached)
        probes, reached = images[-1], chunk[-1]
        yield images * np.exp(1j * phase * chunk)[:, None, None] if phase else images


def _stiff_rows(block: Block, sector: ReadSector, times: np.ndarray) -> Iterator[np.ndarray]:
    (equation,) = sectors_of(block.matrices, [sector.entries], None)
    for chunk in _chunks(times, len(sector.entries) ** 2):
        yield stiff_propagators(equation, chunk)[:, sector.read]


def _driven(
    block: Block, sectors: list[ReadSector], start: float, times: np.ndarray, table: _Table
) -> Snapshots:
    """The rows of the propagator that are read, or its images of a few random operators.

    The adjoint of a driven channel would have to be integrated anew for each time.
    """
    drive, entries = block.matrices.drive, [sector.entries for sector in sectors]
    assert drive is not None
    size, inputs, width = sum(map(len, entries)), None, max(map(len, entries))
    if width > _WHOLE:
        width = 2 * FITTED + CHECKED
        inputs = table.rng.normal(size=(size, width))
    if len(times) * size * width > 2 * _NUMBERS:
        raise TooCostly
    integrator = Integrator(drive, start, entries, inputs)
    for sector, images in zip(sectors, integrator(start + times, times[-1])):
        rows = images[:, sector.read] if inputs is None else images
        table.add_images(iter([rows]), is_random=inputs is not None)
    breaks = {block: np.array(integrator.breaks)}
    return Snapshots(*table.finish(), integration=integrator.error, breaks=breaks)


def _product(tables: list[np.ndarray]) -> np.ndarray:
    """At each time, all products of at most one column from each table."""
    if len(tables) == 1:
        return tables[0]

    def multiply(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if first.size * second.shape[1] > _NUMBERS // 4:
            raise TooCostly
        return _essential((first[:, :, None] * second[:, None]).reshape(len(first), -1))

    ones = np.ones((len(tables[0]), 1))
    return reduce(multiply, (_essential(np.hstack([ones, table])) for table in tables))


def _essential(table: np.ndarray) -> np.ndarray:
    """As few columns as keep every residual, but for rounding."""
    left, sizes, _ = np.linalg.svd(table, full_matrices=False)
    kept = sizes > 16 * EPS * sizes[0]
    return left[:, kept] * sizes[kept]
