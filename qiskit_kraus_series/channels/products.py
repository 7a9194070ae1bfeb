"""Products of jump operators up to a factor, and the Kraus operators they become."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ..model.blocks import Matrices
from .operators import Dense, Ladders


def _fingerprint(*arrays: np.ndarray) -> bytes:
    """Equal for nearly all arrays that agree to rounding; a miss only costs a merge."""
    return b"".join((np.round(array, 6) + 0).tobytes() for array in arrays)


class LadderProduct(NamedTuple):
    """|n⟩ goes to phases[n]·exp(logs[n])·|targets[n]⟩; logarithms keep a^1023 finite."""

    targets: np.ndarray
    logs: np.ndarray
    phases: np.ndarray

    def key(self) -> bytes:
        return self.targets.tobytes() + _fingerprint(self.logs, self.phases)

    def same(self, other: LadderProduct) -> bool:
        return np.allclose(self[1:], other[1:], rtol=0, atol=1e-12)


class LadderAlgebra:
    """For a diagonal Hamiltonian and jumps with at most one entry per row and column."""

    def __init__(self, block: Matrices, times: np.ndarray) -> None:
        self.block = block
        self.size = block.dim
        self.decay = -np.outer(times, block.losses) / 2
        self.jumps = []
        for jump in block.jumps:
            # The extra entry sends target -1, which means "annihilated", to itself.
            targets, values = np.full(block.dim + 1, -1), np.ones(block.dim + 1, dtype=complex)
            targets[jump.cols], values[jump.cols] = jump.rows, jump.values
            self.jumps.append((targets, np.log(np.abs(values)), values / np.abs(values)))

    def identity(self) -> LadderProduct:
        dim = self.block.dim
        return LadderProduct(np.arange(dim), np.zeros(dim), np.ones(dim, dtype=complex))

    def multiply(self, number: int, product: LadderProduct) -> tuple[LadderProduct, float] | None:
        """Jump times product, normalized, and the logarithm of the norm; ``None`` for zero."""
        targets, logs, phases = (array[product.targets] for array in self.jumps[number])
        alive = targets >= 0
        if not alive.any():
            return None
        logs, phases = logs + product.logs, phases * product.phases
        scale = float(logs[alive].max())
        phases = phases / phases[alive][0]
        return LadderProduct(targets, np.where(alive, logs - scale, 0), phases * alive), scale

    def operator(self, product: LadderProduct, log_weights: np.ndarray) -> Ladders:
        """The product, followed by the evolution without jumps, with these weights over time."""
        logs = log_weights[:, None] / 2 + product.logs + self.decay[:, product.targets]
        phases = (
            product.phases if np.abs(product.phases.imag).max() > 1e-14 else product.phases.real
        )
        values = np.exp(np.where(product.targets >= 0, logs, -np.inf)) * phases
        return Ladders(product.targets, values[None], self.block.energies)


class DenseProduct(NamedTuple):
    matrix: np.ndarray

    def key(self) -> bytes:
        return _fingerprint(self.matrix)

    def same(self, other: DenseProduct) -> bool:
        return np.allclose(self.matrix, other.matrix, rtol=0, atol=1e-12)


class DenseAlgebra:
    """The same operations for any matrices."""

    def __init__(self, block: Matrices, times: np.ndarray) -> None:
        self.block = block
        self.size = 2 * block.dim**2
        self.jumps = [jump.dense() for jump in block.jumps]
        # The decay that all states share joins the weights, which would overflow without it.
        least = block.loss_range[0]
        self.shared_decay = -least * times
        loss = block.loss_matrix - least * np.eye(block.dim)
        self.no_jump = expm(times[:, None, None] * (-1j * block.hamiltonian.dense() - loss / 2))

    def identity(self) -> DenseProduct:
        return DenseProduct(np.eye(self.block.dim, dtype=complex))

    def multiply(self, number: int, product: DenseProduct) -> tuple[DenseProduct, float] | None:
        matrix = self.jumps[number] @ product.matrix
        scale = float(np.linalg.norm(matrix, 2))
        if scale < 1e-12:
            return None
        sizes = np.abs(matrix).ravel()
        pivot = matrix.flat[np.argmax(sizes > 0.6180 * sizes.max())]
        return DenseProduct(matrix * (abs(pivot) / pivot / scale)), float(np.log(scale))

    def operator(self, product: DenseProduct, log_weights: np.ndarray) -> Dense:
        # Capped below overflow; a sum that reaches the cap fails the check of Σ K†K anyway.
        factors = np.exp(np.minimum(log_weights + self.shared_decay, 300) / 2)
        return Dense((factors[:, None, None] * self.no_jump @ product.matrix)[None])
