"""Kraus operators that are diagonals times shifts, from the eigenvectors of the Choi matrix."""

from __future__ import annotations

import numpy as np

from .. import limits
from ..systems.blocks import Matrices
from ..systems.structure.commutation import differences, frequency_miss
from .operators import Family, Ladders
from .propagator import Propagator, Sector
from .truncation import NEGLIGIBLE


def dephasing_operators(block: Matrices, times: np.ndarray) -> list[Family]:
    """For diagonal operators, where each entry of ρ only gains a factor."""
    limits.check_table(2.0 * block.dim**2 * len(times), "The Choi matrix", times=len(times))
    rates = np.zeros((block.dim, block.dim), dtype=complex)
    for jump, rate in zip(block.jumps, block.rates):
        values = jump.diagonal()
        distance = np.abs(values[:, None] - values)
        rates += rate * (1j * np.outer(values, values.conj()).imag - distance**2 / 2)
    choi = np.exp(times[:, None, None] * rates)
    return [Ladders(np.arange(block.dim), factor_choi(choi), block.energies)]


def shift_operators(block: Matrices, times: np.ndarray, order: int | None) -> list[Family]:
    """For a diagonal Hamiltonian and single-diagonal jumps: each term is a diagonal times a shift.

    Each diagonal of ρ evolves by itself, and the Choi matrix has one block per shift.
    """
    dim = block.dim
    limits.check_table(2.0 * dim**3 * len(times), "The propagator", times=len(times))
    frame = _frame(block)
    hamiltonian, jumps = np.diag(block.energies - frame), scaled_jumps(block)
    # bands[time, k, i, n] takes ρ[n + k, n] to ρ[i + k, i].
    bands = np.zeros((len(times), dim, dim, dim), dtype=complex)
    for k in range(dim):
        cols = np.arange(dim - k)
        sector = Sector(hamiltonian, jumps, cols + k, cols, order)
        bands[:, k, : dim - k, : dim - k] = Propagator(sector)(times)
    families: list[Family] = []
    for shift in range(1 - dim, dim):
        sources = np.arange(max(shift, 0), dim + min(shift, 0))
        sources = sources[bands[:, 0, sources - shift, sources].real.max(axis=0) > 1e-32]
        if not len(sources):
            continue
        low, gap = np.minimum.outer(sources, sources), np.abs(sources[:, None] - sources)
        # Only the lower triangle is right, and only that is read.
        vectors = factor_choi(bands[:, gap, low - shift, low])
        values = np.zeros((*vectors.shape[:2], dim), dtype=vectors.dtype)
        values[..., sources] = vectors
        targets = np.full(dim, -1)
        targets[sources] = sources - shift
        families.append(Ladders(targets, values, frame))
    return families


def scaled_jumps(block: Matrices) -> list[np.ndarray]:
    return [np.sqrt(rate) * jump.dense() for jump, rate in zip(block.jumps, block.rates)]


def _frame(block: Matrices) -> np.ndarray:
    """Energies whose rotation commutes with the rest, so that they can be applied at the end."""
    if not frequency_miss(block):
        return block.energies
    number = next(n for n, jump in enumerate(block.jumps) if not jump.is_diagonal)
    jump = block.jumps[number]
    slope = differences(block.energies, block, number)[0] / (jump.cols[0] - jump.rows[0])
    return slope * np.arange(block.dim)


def factor_choi(choi: np.ndarray) -> np.ndarray:
    """Vectors v[term, time] with Σ v v† equal to each time's matrix, heaviest first."""
    if np.abs(choi.imag).max() < NEGLIGIBLE:
        choi = choi.real
    values, vectors = np.linalg.eigh(choi)
    values = np.where(values > NEGLIGIBLE * values[:, -1:], values, 0)
    rank = max(int((values > 0).sum(axis=1).max()), 1)
    return (vectors * np.sqrt(values)[:, None]).transpose(2, 0, 1)[: -rank - 1 : -1]
