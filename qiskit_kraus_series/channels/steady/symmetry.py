"""Checking conserved quantities in double precision, for sectors too large for more digits."""

from __future__ import annotations

import numpy as np

from ...model.numbers import EPS
from ..liouvillian import Sector

_POPULATED, _LINKED, _BROKEN = 1e-3, 1e-5, 1e-4
"""Shares of the largest that count as a population, as a link, and as a commutator."""


def are_symmetries(sector: Sector, steady: np.ndarray, conserved: np.ndarray, gap: float) -> bool:
    """Whether what seems conserved commutes with the jumps, wherever what seems steady can go.

    A slow leak is the square of that commutator, which shows it in twice the digits. A slow
    passage over a barrier shows on the barrier, however small its population.
    """
    random = np.random.default_rng(0)
    state, quantity = np.zeros((2, *sector.hamiltonian.shape), dtype=complex)
    state[sector.rows, sector.cols] = steady @ random.normal(size=len(conserved))
    quantity[sector.cols, sector.rows] = random.normal(size=len(conserved)) @ conserved
    state /= np.linalg.norm(state)
    quantity /= np.linalg.norm(quantity)
    jumps = [jump / np.abs(jump).max() for jump in sector.jumps if jump.any()]
    reached = _reached(sector, jumps, state)
    for jump in jumps:
        commutator = jump @ quantity - quantity @ jump
        if np.abs(commutator @ state).max() > 64 * max(EPS / gap, sector.eps):
            return False
        if np.abs(commutator @ reached).max() > _BROKEN:
            return False
    return True


def _reached(sector: Sector, jumps: list[np.ndarray], state: np.ndarray) -> np.ndarray:
    """A basis of the space to which the jumps, and the waits between them, take the state."""
    waiting = sector.hamiltonian - 0.5j * sum(jump.conj().T @ jump for jump in sector.jumps)
    waiting = waiting - waiting.diagonal().mean() * np.eye(len(waiting))
    operators = [*jumps, waiting / (np.abs(waiting).max() or 1)]
    vectors, sizes, _ = np.linalg.svd(state)
    basis = new = vectors[:, sizes > _POPULATED * sizes[0]]
    while new.size and basis.shape[1] < len(basis):
        images = np.hstack([operator @ new for operator in operators])
        outside = images - basis @ (basis.conj().T @ images)
        vectors, sizes, _ = np.linalg.svd(outside, full_matrices=False)
        new = vectors[:, sizes > _LINKED]
        basis = np.hstack([basis, new])
    return basis
