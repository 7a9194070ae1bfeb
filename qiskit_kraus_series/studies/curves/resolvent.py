"""A few delays, and the weights that turn a correlation at those into its Fourier transform.

The Fourier transform of the channel is the resolvent of the Liouvillian, which lies in the span of
the channels at different delays. The weights are fitted on random operators and checked on others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq, rsf2csf, schur, solve_sylvester
from scipy.sparse.csgraph import connected_components

from ... import limits
from ...channels.liouvillian import without_shared_phase
from ...channels.propagation import Exponential
from ...exceptions import KrausSeriesError
from ...model.blocks import Block
from ...model.numbers import EPS
from ...results.rows import positions_by_value, row_batches
from ..problem import entries_read
from .entries import (
    Operator,
    Readout,
    adjoint_generators,
    is_small,
    reachable_entries,
    sectors_read,
)
from .nodes import CHECKED, FITTED, column_bases, pivots, split_probes

_LIFETIMES = 16
"""The longest candidate delay, in lifetimes of the slowest mode. That has then decayed to 1e-7."""
_MOST_DELAYS = 3000
"""The most candidate delays on a logarithmic scale, which bounds the time taken to choose nodes."""
_MOST_ROUNDING = 1e-5
"""The relative rounding error past which a spectrum is refused."""


class FourierWeights(NamedTuple):
    """How the Fourier transform of a correlation C follows from its values at a few delays.

    Attributes:
        delays: The delays at which C is to be measured.
        weights: By (frequency, delay). ``weights @ C(delays)`` is ∫₀^∞ e^{-iωτ} C(τ) dτ for the
            part of C that decays.
        lines: The frequencies ν of the part that never decays, a sum of terms e^{iντ}.
        amplitudes: By (line, delay). ``amplitudes @ C(delays)`` are those terms' amplitudes.
        lifetime: The largest transform of one mode of amplitude 1, at any frequency asked for.
        error: The error of the transform, for operators of norm 1.
    """

    delays: np.ndarray
    weights: np.ndarray
    lines: np.ndarray
    amplitudes: np.ndarray
    lifetime: float
    error: float


@dataclass(frozen=True, eq=False)
class _SectorModes:
    """The modes of the adjoint Liouvillian on one sector, and how some operators split into them.

    Attributes:
        generator: The adjoint Liouvillian, without the frequency that all its entries share.
        phase: That frequency.
        probes: Random operators by (entry, operator): first those to fit, then those to check.
        loss: The size of the rates that may have cancelled in the generator, and left rounding.
    """

    generator: sparse.csr_array
    phase: float
    probes: np.ndarray
    loss: float = 0.0

    @cached_property
    def exponential(self) -> Exponential:
        return Exponential(self.generator)

    @property
    def rate_floor(self) -> float:
        """The decay rate that rounding cannot tell from 0."""
        return 64 * EPS * np.sqrt(self.exponential.size) * (self.exponential.norm + self.loss)

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The Schur form, its basis, and the number of undamped modes, which come first in it."""
        dense, floor = self.generator.toarray(), -self.rate_floor
        if np.iscomplexobj(dense):
            return schur(dense, "complex", sort=lambda value: value.real >= floor)
        triangle, basis, count = schur(dense, sort=lambda real, imag=0: np.real(real) >= floor)
        return *rsf2csf(triangle, basis), count

    @property
    def rates(self) -> np.ndarray:
        """The eigenvalues of the modes that decay."""
        triangle, _, count = self._schur
        return triangle.diagonal()[count:] + 1j * self.phase

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probes' undamped and decaying parts in the Schur basis, and the latter's span."""
        triangle, basis, count = self._schur
        lasting, decaying = np.split(basis.conj().T @ self.probes, [count])
        span = basis[:, count:]
        if 0 < count < len(triangle):
            first, coupling = np.split(triangle[:count], [count], axis=1)
            mixing = solve_sylvester(first, -triangle[count:, count:], -coupling)
            lasting, span = lasting - mixing @ decaying, span + basis[:, :count] @ mixing
        return lasting, decaying, span

    def at(self, delays: np.ndarray) -> np.ndarray:
        """Return the probes in the Heisenberg picture, by (delay, entry, operator)."""
        return (
            self.exponential(self.probes, delays) * np.exp(1j * self.phase * delays)[:, None, None]
        )

    def transformed(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the transform of the probes' decaying part, by (frequency, entry, operator)."""
        (triangle, _, count), (_, decaying, span) = self._schur, self._split
        solved = np.repeat(decaying[:, None], len(frequencies), axis=1)
        _solve_shifted(triangle[count:, count:], 1j * (frequencies - self.phase), solved)
        return np.tensordot(span, solved, 1).swapaxes(0, 1)

    def lines(self) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the frequency of each undamped mode, and the probes' part in that mode."""
        (triangle, basis, count), lasting = self._schur, self._split[0]
        undamped = triangle[:count, :count]
        if undamped.diagonal().real.max(initial=0) > self.rate_floor:
            raise KrausSeriesError("A mode of the system grows, so it has no spectrum.")
        # Equal frequencies are coupled by rounding alone, which would make them look defective.
        values, vectors = np.linalg.eig(np.where(np.abs(undamped) > self.rate_floor, undamped, 0))
        for value, vector, own in zip(values, vectors.T, np.linalg.solve(vectors, lasting)):
            yield value.imag + self.phase, np.outer(basis[:, :count] @ vector, own)


def fourier_weights(
    blocks: Sequence[Block], later: Operator, frequencies: np.ndarray, tolerance: float
) -> FourierWeights:
    """Return the delays and weights for a spectrum.

    Args:
        blocks: The independent blocks of a constant system.
        later: The later operator of the correlation.
        frequencies: The angular frequencies.
        tolerance: The error to aim for, relative to the result's ``lifetime``.

    Raises:
        KrausSeriesError: If the system is too large, a mode grows, or rounding would hide a line.
    """
    parts = list(_modes_read(blocks, later))
    speed = max(part.exponential.norm + abs(part.phase) for part in parts)
    rates = np.concatenate([part.rates for part in parts])
    lines, line_images = _lines(parts, 64 * EPS * speed + max(part.rate_floor for part in parts))
    slowest = min(-rates.real.max(initial=-np.inf), np.diff(lines).min(initial=np.inf))
    longest = _LIFETIMES / slowest
    rounding = EPS * speed * longest
    if rounding > _MOST_ROUNDING:
        raise KrausSeriesError(
            f"The spectrum has features {speed / slowest:.2g} times narrower than the system's "
            "fastest frequency, which rounding would hide. Move to a rotating frame."
        )
    delays = _candidate_delays(speed, longest, sum(part.exponential.size for part in parts))
    fitted, checked = _fitted_and_checked([part.at(delays) for part in parts])
    floor = max(rounding, 100 * EPS) * np.linalg.norm(fitted, axis=1).max() / 4
    (basis,) = column_bases(fitted, [max(tolerance, floor)], len(delays))
    chosen, _ = pivots(basis)
    # The orthonormal factor is by (column of the table, delay).
    orthonormal, triangle = np.linalg.qr(fitted[chosen].T)

    def fit(images: list[np.ndarray]) -> tuple[np.ndarray, float]:
        wanted, expected = _fitted_and_checked(images)
        weights = lstsq(triangle, orthonormal.conj().T @ wanted.T, lapack_driver="gelsy")[0].T
        return weights, np.linalg.norm(expected - weights @ checked[chosen], axis=1).max()

    limits.check_table(
        8.0 * len(frequencies) * len(chosen), "The weights", "Use fewer frequencies."
    )
    weights, errors, nearest = [], [], np.inf
    for rows in row_batches(len(frequencies), sum(part.probes.size for part in parts)):
        own = frequencies[rows]
        found, error = fit([part.transformed(own) for part in parts])
        weights.append(found)
        errors.append(error)
        nearest = min(nearest, np.abs(1j * own[:, None] - rates).min(initial=np.inf))
    lifetime = 1 / nearest if len(rates) else 1 / (speed or 1)
    all_weights = np.concatenate(weights)
    error = max(errors) + rounding * (lifetime + np.abs(all_weights).sum(axis=1).max())
    return FourierWeights(delays[chosen], all_weights, lines, fit(line_images)[0], lifetime, error)


def _modes_read(blocks: Sequence[Block], later: Operator) -> Iterator[_SectorModes]:
    """Yield the modes of each sector that the later operator reads."""
    rng = np.random.default_rng(0)
    # The identity's coefficient goes through the weights too.
    yield _SectorModes(sparse.csr_array((1, 1)), 0.0, np.ones((1, FITTED + CHECKED)))
    for group in Readout([later]).groups(blocks):
        members = [blocks[number] for number in group]
        if not all(map(is_small, members)):
            raise _too_large("too many")
        factors = [list(_sectors(block, later, len(group) > 1)) for block in members]
        sectors = factors[0] if len(group) == 1 else list(_of_several_blocks(factors))
        # An observable of norm 1 has at most this Frobenius norm.
        scale = np.sqrt(2.0 ** sum(block.num_qubits for block in members))
        loss = sum(float(np.abs(block.matrices.losses).sum()) for block in members)
        for generator, is_read in sectors:
            if len(is_read) > limits.SPECTRUM_ENTRIES:
                raise _too_large(f"{len(is_read):,}")
            centered, phase = without_shared_phase(generator)
            probes = rng.normal(size=(len(is_read), FITTED + CHECKED)) * is_read[:, None]
            yield _SectorModes(centered, phase, scale * probes, loss)


def _sectors(
    block: Block, later: Operator, with_trace: bool
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Yield the adjoint Liouvillian on each sector of a block, and a mask of the entries read."""
    pattern = entries_read(block, [later], mirrored=False).T
    if with_trace:
        pattern = pattern | np.eye(len(pattern), dtype=bool)
    sectors = sectors_read(block, pattern & reachable_entries(block), mirrors=True)
    for (entries, read, mirror), generator in zip(sectors, adjoint_generators(block, sectors)):
        is_read = np.isin(np.arange(len(entries)), read)
        yield generator, is_read if mirror is None else is_read | is_read[mirror]


def _of_several_blocks(
    factors: list[list[tuple[sparse.csr_array, np.ndarray]]],
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Yield the sectors of blocks that are read together, under the sum of their generators."""
    size = np.prod([float(sum(len(read) for _, read in sectors)) for sectors in factors])
    if size > 4 * limits.SPECTRUM_ENTRIES:
        raise _too_large(f"{size:,.0f}")
    generators = [sparse.block_diag([own for own, _ in sectors], "csr") for sectors in factors]
    reads = [np.concatenate([read for _, read in sectors]) for sectors in factors]
    generator = sparse.csr_array(reduce(lambda high, low: sparse.kronsum(low, high), generators))
    is_read = reduce(np.kron, reads)
    for own in positions_by_value(connected_components(generator != 0, directed=False)[1]).values():
        yield generator[own][:, own], is_read[own]


def _too_large(count: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"The operator a depends on {count} coupled entries of ρ; the limit for a spectrum is "
        f"{limits.SPECTRUM_ENTRIES:,}. Keep fewer levels, or transform a correlation yourself."
    )


def _solve_shifted(triangle: np.ndarray, shifts: np.ndarray, values: np.ndarray) -> None:
    """Solve (shift - triangle) x = ``values[:, shift]`` in place, for all shifts at once."""
    half = len(triangle) // 2
    if len(triangle) == 1:
        values /= (shifts - triangle[0, 0])[:, None]
    elif half:
        _solve_shifted(triangle[half:, half:], shifts, values[half:])
        values[:half] += np.tensordot(triangle[:half, half:], values[half:], 1)
        _solve_shifted(triangle[:half, :half], shifts, values[:half])


def _lines(parts: list[_SectorModes], rate_floor: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the distinct undamped frequencies, and each sector's probes by (line, ...)."""
    by_part = [list(part.lines()) for part in parts]
    every = np.sort([frequency for own in by_part for frequency, _ in own])
    every[np.abs(every) <= rate_floor] = 0
    lines = every[np.append(True, np.diff(every) > rate_floor)]
    size = sum(part.probes.size for part in parts)
    limits.check_table(2.0 * len(lines) * size, "The undamped modes", "Add some damping.")
    images = [np.zeros((len(lines), *part.probes.shape), dtype=complex) for part in parts]
    for shares, own in zip(images, by_part):
        for frequency, share in own:
            shares[np.abs(lines - frequency).argmin()] += share
    return lines, images


def _candidate_delays(speed: float, longest: float, size: int) -> np.ndarray:
    """Return delays on every time scale, placed at random so that no frequency is aliased.

    They are multiples of one interval, whose propagator then gives all the others.
    """
    if not longest:
        return np.zeros(1)
    step = 2.0 ** np.floor(np.log2(0.5 / speed))
    count = min(100 + 4 * size, _MOST_DELAYS)
    rng, last = np.random.default_rng(0), max(longest / step, 2)
    counts = np.append(last ** rng.random(count), last / 4 * rng.random(count // 2))
    return step * np.unique(np.rint([0, 1, *counts]))


def _fitted_and_checked(images: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the tables to fit and to check, from each sector's images by (row, ...)."""
    fitted, checked = split_probes(np.concatenate(images, axis=1))
    return fitted.reshape(len(fitted), -1), checked.reshape(len(checked), -1)
