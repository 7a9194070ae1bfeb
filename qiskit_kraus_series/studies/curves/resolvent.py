"""A few delays, and the weights that turn a correlation there into its Fourier transform.

The transform of the channel is the generator's resolvent, and lies in the span of the channels.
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
from ...channels.liouvillian import liouvillian, on_real_numbers, without_shared_phase
from ...channels.propagation import Exponential
from ...exceptions import KrausSeriesError
from ...model.blocks import Block
from ...model.numbers import EPS
from ..problem import entries_read
from .entries import Operator, Readout, is_small, sectors_read
from .nodes import CHECKED, FITTED, SAFETY, column_bases, pivots

_LIFETIMES = 16
"""The longest delay, in units of the slowest decay's time."""
_MOST_DELAYS = 3000
_NUMBERS = 2**21
_WORST = 1e-5
"""The relative error from rounding past which a spectrum is refused."""


class FourierWeights(NamedTuple):
    """∫₀^∞ e^{-iωτ} C(τ) dτ of the part that decays is ``weights[ω] @ C(delays)``.

    The rest is a sum of e^{iντ} over the ``lines`` ν, with the amplitudes ``amplitudes @
    C(delays)``. ``lifetime`` is the most that one mode of amplitude 1 gives at any frequency asked,
    and ``error`` is that of the transform, for operators of norm 1.
    """

    delays: np.ndarray
    weights: np.ndarray
    lines: np.ndarray
    amplitudes: np.ndarray
    lifetime: float
    error: float


@dataclass(frozen=True, eq=False)
class _Modes:
    """The adjoint generator on coupled entries, less the frequency ``phase``, and some operators.

    Those are by (entry, operator): first the ones to fit, and then the ones to check. ``loss``
    is the size of the rates that may have cancelled in the generator.
    """

    generator: sparse.csr_array
    phase: float
    probes: np.ndarray
    loss: float = 0.0

    @cached_property
    def flow(self) -> Exponential:
        return Exponential(self.generator)

    @property
    def noise(self) -> float:
        """The decay rate that cannot be told from none."""
        return 64 * EPS * np.sqrt(self.flow.size) * (self.flow.norm + self.loss)

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The triangle and its basis, with so many undamped modes first."""
        dense, floor = self.generator.toarray(), -self.noise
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
        """The probes' lasting and decaying parts in Schur's basis, and a basis for the second."""
        triangle, basis, count = self._schur
        lasting, decaying = np.split(basis.conj().T @ self.probes, [count])
        span = basis[:, count:]
        if 0 < count < len(triangle):
            first, coupling = np.split(triangle[:count], [count], axis=1)
            mixing = solve_sylvester(first, -triangle[count:, count:], -coupling)
            lasting, span = lasting - mixing @ decaying, span + basis[:, :count] @ mixing
        return lasting, decaying, span

    def at(self, delays: np.ndarray) -> np.ndarray:
        """The probes' images by (delay, entry, operator)."""
        return self.flow(self.probes, delays) * np.exp(1j * self.phase * delays)[:, None, None]

    def transformed(self, frequencies: np.ndarray) -> np.ndarray:
        """The same for the transform of the part that decays, by frequency."""
        (triangle, _, count), (_, decaying, span) = self._schur, self._split
        solved = np.repeat(decaying[:, None], len(frequencies), axis=1)
        _solve_shifted(triangle[count:, count:], 1j * (frequencies - self.phase), solved)
        return np.tensordot(span, solved, 1).swapaxes(0, 1)

    def lines(self) -> Iterator[tuple[float, np.ndarray]]:
        """The frequency of each undamped mode, and the probes' part in it."""
        (triangle, basis, count), lasting = self._schur, self._split[0]
        undamped = triangle[:count, :count]
        if undamped.diagonal().real.max(initial=0) > self.noise:
            raise KrausSeriesError("A mode of the system grows, so it has no spectrum.")
        # Equal frequencies are coupled by rounding alone, which would make them look defective.
        values, vectors = np.linalg.eig(np.where(np.abs(undamped) > self.noise, undamped, 0))
        for value, vector, own in zip(values, vectors.T, np.linalg.solve(vectors, lasting)):
            yield value.imag + self.phase, np.outer(basis[:, :count] @ vector, own)


def fourier_weights(
    blocks: Sequence[Block], later: Operator, frequencies: np.ndarray, tolerance: float
) -> FourierWeights:
    """For a correlation whose later operator is this, to a tolerance relative to the lifetime."""
    parts = list(_all_modes(blocks, later))
    speed = max(part.flow.norm + abs(part.phase) for part in parts)
    rates = np.concatenate([part.rates for part in parts])
    lines, line_images = _lines(parts, 64 * EPS * speed + max(part.noise for part in parts))
    slowest = min(-rates.real.max(initial=-np.inf), np.diff(lines).min(initial=np.inf))
    longest = _LIFETIMES / slowest
    rounding = EPS * speed * longest
    if rounding > _WORST:
        raise KrausSeriesError(
            f"The spectrum has features {speed / slowest:.2g} times narrower than the system's "
            "fastest frequency, which rounding would hide. Move to a rotating frame."
        )
    delays = _delays(speed, longest, sum(part.flow.size for part in parts))
    fitted, checked = _tables([part.at(delays) for part in parts])
    floor = max(rounding, 100 * EPS) * np.linalg.norm(fitted, axis=1).max() / 4
    (basis,) = column_bases(fitted, [max(tolerance, floor)], len(delays))
    chosen, _ = pivots(basis)
    # By (column of the table, delay).
    nodes, inverse = np.linalg.qr(fitted[chosen].T)

    def fit(images: list[np.ndarray]) -> tuple[np.ndarray, float]:
        wanted, expected = _tables(images)
        weights = lstsq(inverse, nodes.conj().T @ wanted.T, lapack_driver="gelsy")[0].T
        return weights, np.linalg.norm(expected - weights @ checked[chosen], axis=1).max()

    limits.check_table(
        8.0 * len(frequencies) * len(chosen), "The weights", "Use fewer frequencies."
    )
    weights, errors, nearest = [], [], np.inf
    step = max(_NUMBERS // sum(part.probes.size for part in parts), 1)
    for first in range(0, len(frequencies), step):
        own = frequencies[first : first + step]
        found, error = fit([part.transformed(own) for part in parts])
        weights.append(found)
        errors.append(error)
        nearest = min(nearest, np.abs(1j * own[:, None] - rates).min(initial=np.inf))
    lifetime = 1 / nearest if len(rates) else 1 / (speed or 1)
    all_weights = np.concatenate(weights)
    error = max(errors) + rounding * (lifetime + np.abs(all_weights).sum(axis=1).max())
    return FourierWeights(delays[chosen], all_weights, lines, fit(line_images)[0], lifetime, error)


def _all_modes(blocks: Sequence[Block], later: Operator) -> Iterator[_Modes]:
    rng = np.random.default_rng(0)
    # The identity's coefficient goes through the weights too.
    yield _Modes(sparse.csr_array((1, 1)), 0.0, np.ones((1, FITTED + CHECKED)))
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
            yield _Modes(centered, phase, scale * probes, loss)


def _sectors(
    block: Block, later: Operator, with_trace: bool
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """The adjoint generator on each set of coupled entries, and which of them are read."""
    pattern = entries_read(block, [later], mirrored=False).T
    if with_trace:
        pattern = pattern | np.eye(len(pattern), dtype=bool)
    if block.scope.levels is not None:
        pattern = pattern & np.outer(block.scope.levels, block.scope.levels)
    matrices = block.matrices
    adjoint = liouvillian(matrices.hamiltonian, matrices.jumps, matrices.rates).T.tocsr()
    for entries, read, swap in sectors_read(block, pattern, mirrors=True):
        generator, is_read = adjoint[entries][:, entries], np.isin(np.arange(len(entries)), read)
        if swap is None:
            yield generator, is_read
        else:
            yield on_real_numbers(generator, swap), is_read | is_read[swap]


def _of_several_blocks(
    factors: list[list[tuple[sparse.csr_array, np.ndarray]]],
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """Blocks that are read together evolve under the sum of their generators."""
    size = np.prod([float(sum(len(read) for _, read in sectors)) for sectors in factors])
    if size > 4 * limits.SPECTRUM_ENTRIES:
        raise _too_large(f"{size:,.0f}")
    generators = [sparse.block_diag([own for own, _ in sectors], "csr") for sectors in factors]
    reads = [np.concatenate([read for _, read in sectors]) for sectors in factors]
    generator = sparse.csr_array(reduce(lambda high, low: sparse.kronsum(low, high), generators))
    is_read = reduce(np.kron, reads)
    count, labels = connected_components(generator != 0, directed=False)
    for label in range(count):
        (own,) = np.nonzero(labels == label)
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


def _lines(parts: list[_Modes], noise: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct undamped frequencies, and for each part its probes' share in each."""
    by_part = [list(part.lines()) for part in parts]
    every = np.sort([frequency for own in by_part for frequency, _ in own])
    every[np.abs(every) <= noise] = 0
    lines = every[np.append(True, np.diff(every) > noise)]
    size = sum(part.probes.size for part in parts)
    limits.check_table(2.0 * len(lines) * size, "The undamped modes", "Add some damping.")
    images = [np.zeros((len(lines), *part.probes.shape), dtype=complex) for part in parts]
    for shares, own in zip(images, by_part):
        for frequency, share in own:
            shares[np.abs(lines - frequency).argmin()] += share
    return lines, images


def _delays(speed: float, longest: float, size: int) -> np.ndarray:
    """Delays on every scale, at random so that no frequency is aliased.

    They are multiples of one step, whose propagator then gives all the others.
    """
    if not longest:
        return np.zeros(1)
    step = 2.0 ** np.floor(np.log2(0.5 / speed))
    count = min(100 + 4 * size, _MOST_DELAYS)
    rng, last = np.random.default_rng(0), max(longest / step, 2)
    counts = np.append(last ** rng.random(count), last / 4 * rng.random(count // 2))
    return step * np.unique(np.rint([0, 1, *counts]))


def _tables(images: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The columns to fit and those to check, from each part's by (row, entry, operator)."""
    whole = np.concatenate(images, axis=1)
    fitted = whole[..., :FITTED] / np.sqrt(FITTED)
    checked = whole[..., FITTED:] * (SAFETY / np.sqrt(CHECKED))
    return fitted.reshape(len(whole), -1), checked.reshape(len(whole), -1)
