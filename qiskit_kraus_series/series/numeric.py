"""Kraus operators of any block, from the eigenvectors of its Choi matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import limits
from ..systems.blocks import Matrices
from ..systems.structure.commutation import differences, frequency_miss
from .operators import Dense, Family, Ladders
from .propagator import Sector, propagate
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
    return [Ladders(np.arange(block.dim), _factor(choi), block.energies)]


def shift_operators(block: Matrices, times: np.ndarray, order: int | None) -> list[Family]:
    """For a diagonal Hamiltonian and single-diagonal jumps: each term is a diagonal times a shift.

    Each diagonal of ρ evolves by itself, and the Choi matrix has one block per shift.
    """
    dim = block.dim
    limits.check_table(2.0 * dim**3 * len(times), "The propagator", times=len(times))
    frame = _frame(block)
    hamiltonian, jumps = np.diag(block.energies - frame), _jumps(block)
    # bands[time, k, i, n] takes ρ[n + k, n] to ρ[i + k, i].
    bands = np.zeros((len(times), dim, dim, dim), dtype=complex)
    for k in range(dim):
        cols = np.arange(dim - k)
        sector = Sector(hamiltonian, jumps, cols + k, cols, order)
        bands[:, k, : dim - k, : dim - k] = propagate(sector, times)
    families: list[Family] = []
    for shift in range(1 - dim, dim):
        sources = np.arange(max(shift, 0), dim + min(shift, 0))
        sources = sources[bands[:, 0, sources - shift, sources].real.max(axis=0) > 1e-32]
        if not len(sources):
            continue
        low, gap = np.minimum.outer(sources, sources), np.abs(sources[:, None] - sources)
        # Only the lower triangle is right, and only that is read.
        vectors = _factor(bands[:, gap, low - shift, low])
        values = np.zeros((*vectors.shape[:2], dim), dtype=vectors.dtype)
        values[..., sources] = vectors
        targets = np.full(dim, -1)
        targets[sources] = sources - shift
        families.append(Ladders(targets, values, frame))
    return families


def general_operators(block: Matrices, times: np.ndarray, order: int | None) -> list[Family]:
    """For any block: at most d² dense terms, at a classical cost of d⁶."""
    dim = block.dim
    limits.check_table(8.0 * dim**4 * len(times), "The Choi matrix", times=len(times))
    hamiltonian, jumps = block.hamiltonian.dense(), _jumps(block)
    choi = np.zeros((len(times), dim, dim, dim, dim), dtype=complex)
    for entries in _sectors(hamiltonian, jumps):
        rows, cols = np.divmod(entries, dim)
        propagator = propagate(Sector(hamiltonian, jumps, rows, cols, order), times)
        choi[:, rows[:, None], rows, cols[:, None], cols] = propagator
    vectors = _factor(choi.reshape(len(times), dim**2, dim**2))
    return [Dense(vectors.reshape(-1, len(times), dim, dim).astype(complex))]


def _jumps(block: Matrices) -> list[np.ndarray]:
    return [np.sqrt(rate) * jump.dense() for jump, rate in zip(block.jumps, block.rates)]


def _frame(block: Matrices) -> np.ndarray:
    """Energies whose rotation commutes with the rest, so that they can be applied at the end."""
    if not frequency_miss(block):
        return block.energies
    number = next(n for n, jump in enumerate(block.jumps) if not jump.is_diagonal)
    jump = block.jumps[number]
    slope = differences(block.energies, block, number)[0] / (jump.cols[0] - jump.rows[0])
    return slope * np.arange(block.dim)


def _sectors(hamiltonian: np.ndarray, jumps: list[np.ndarray]) -> list[np.ndarray]:
    """The sets of entries of ρ that the Liouvillian mixes, as flat indices."""
    identity = sparse.eye_array(len(hamiltonian))
    sizes = [np.abs(jump) for jump in jumps]
    waiting = sparse.csr_array(np.abs(hamiltonian) + sum(size.T @ size for size in sizes) > 0)
    pattern = sparse.kron(waiting, identity) + sparse.kron(identity, waiting)
    for size in sizes:
        pattern = pattern + sparse.kron(sparse.csr_array(size > 0), sparse.csr_array(size > 0))
    count, labels = connected_components(pattern > 0, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _factor(choi: np.ndarray) -> np.ndarray:
    """Vectors v[term, time] with Σ v v† equal to each time's matrix, heaviest first."""
    if np.abs(choi.imag).max() < NEGLIGIBLE:
        choi = choi.real
    values, vectors = np.linalg.eigh(choi)
    values = np.where(values > NEGLIGIBLE * values[:, -1:], values, 0)
    rank = max(int((values > 0).sum(axis=1).max()), 1)
    return (vectors * np.sqrt(values)[:, None]).transpose(2, 0, 1)[: -rank - 1 : -1]
