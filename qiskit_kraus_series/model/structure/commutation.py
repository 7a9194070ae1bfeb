"""Whether a block has a closed-form Kraus series, found from its matrices.

With 𝓗 the no-jump generator and 𝓛_n the jump superoperators, the series needs [𝓗, 𝓛] = α𝓛,
or else [𝓗, 𝓛_n] = α_n 𝓛_n for each jump, where jumps of different α_n commute.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from ... import limits
from ..blocks import Block, Matrices
from ..numbers import EPS

_ROUNDINGS = 32
"""Roundings that building an operator and a commutator may pile up."""


@dataclass(frozen=True, eq=False)
class CommutatorFit:
    """The best constants α_n, and the rate ``residual`` at which they miss.

    ``scale`` is the size of the block's rates and frequencies. Jumps stop after about
    ``horizon``, and there are at most ``most_jumps`` of them at ``jump_rate`` each.
    """

    alphas: np.ndarray
    residual: float
    scale: float
    eps: float
    jump_rate: float
    horizon: float = np.inf
    most_jumps: float = np.inf

    @property
    def miss(self) -> float:
        return self.residual / self.scale if self.residual else 0.0

    def error(self, times: Any) -> np.ndarray:
        """An estimate of the channel's error from treating the relation as exact."""
        return self._drift(times) * (self.miss > _ROUNDINGS * EPS)

    def holds(self, time: float | None, tolerance: float) -> bool:
        """Whether the miss is only rounding, or cannot grow to the tolerance by ``time``."""
        rounding = self.miss <= _ROUNDINGS * self.eps
        if time is None:
            return rounding
        if rounding:
            return bool(self._drift(time) <= (1e-6 if self.eps == EPS else 1e-3))
        return self.miss <= 1e-6 and bool(self._drift(time) <= tolerance / 4)

    def _drift(self, times: Any) -> np.ndarray:
        times = np.minimum(times, self.horizon)
        return self.residual * times * np.minimum(1 + self.jump_rate * times, self.most_jumps)


def norm(matrix: Any) -> float:
    """The Frobenius norm of a dense or sparse matrix."""
    return float(np.sqrt((abs(matrix) ** 2).sum()))


def project(image: Any, operator: Any) -> tuple[complex, float]:
    """The c that best gives image = c·operator, and the miss per unit of operator."""
    size = norm(operator)
    constant = complex((operator.conj() * image).sum()) / size**2
    return constant, norm(image - constant * operator) / size


def differences(values: np.ndarray, block: Matrices, number: int) -> tuple[float, np.ndarray]:
    """The drop in ``values`` along a ladder jump, and each entry's departure from it."""
    jump = block.jumps[number]
    before, after = values[jump.cols], values[jump.rows]
    # The smallest values carry the least rounding.
    drop = float((before - after)[np.argmin(np.abs(before) + np.abs(after))])
    return drop, np.abs(before - after - drop)


def frequency_miss(block: Matrices) -> float:
    """How far, beyond rounding, any ladder jump is from having a single frequency."""
    misses = [differences(block.energies, block, n)[1].max() for n in range(len(block.jumps))]
    miss = float(max(misses, default=0.0))
    return miss if miss > 8 * EPS * np.abs(block.energies).max() else 0.0


@lru_cache(maxsize=256)
def fit(block: Block) -> CommutatorFit | None:
    """The closest closed form, or ``None`` where the block varies or is too large to tell."""
    if block.num_qubits > limits.LADDER_QUBITS or not block.is_plain:
        return None
    matrices = block.matrices
    fits = []
    if matrices.is_ladder:
        fits.append(_commuting(_fit_ladder(matrices, block.eps), matrices))
    if block.num_qubits <= limits.DENSE_QUBITS and not (fits and fits[0].residual == 0):
        each, together = _fit_dense(matrices, block.eps)
        fits += [together] if fits else [_commuting(each, matrices), together]
    for candidate in fits:
        if candidate.holds(None, 0.0):
            return candidate
    # The dense fit is an average over entries; of two small misses, trust the ladder's maximum.
    if fits and fits[0].miss <= 1e-6:
        return fits[0]
    return min(fits, key=lambda candidate: candidate.miss, default=None)


def _fit_ladder(block: Matrices, eps: float) -> CommutatorFit:
    alphas = np.zeros(len(block.jumps))
    residual = frequency_miss(block)
    for number, jump in enumerate(block.jumps):
        alpha, misses = differences(block.losses, block, number)
        noise = _ROUNDINGS * EPS * (block.losses[jump.cols] + block.losses[jump.rows])
        alphas[number] = alpha if abs(alpha) > noise.min() else 0.0
        residual = max(residual, float(misses[misses > noise].max(initial=0.0)))
    rate = block.loss_range[1]
    scale = float(np.abs(block.energies).max()) + rate
    if len(alphas) and (alphas > 0).all():
        return CommutatorFit(alphas, residual, scale, eps, rate, 50 / alphas.min(), block.dim)
    return CommutatorFit(alphas, residual, scale, eps, rate)


def _fit_dense(block: Matrices, eps: float) -> tuple[CommutatorFit, CommutatorFit]:
    """The fit with an α for each jump, and the fit with one α for the superoperators."""
    generator = -1j * block.hamiltonian.dense() - block.loss_matrix / 2
    rate = block.loss_range[1]
    scale = float(np.linalg.norm(generator, 2)) * np.sqrt(block.dim)
    if not block.jumps:
        return (CommutatorFit(np.zeros(0), 0.0, scale, eps, 0.0),) * 2
    jumps = np.array([jump.dense() for jump in block.jumps])
    images = generator @ jumps - jumps @ generator
    constants, misses = zip(*map(project, images, jumps))
    # A rate below the rounding of the largest one is invisible here, so no miss is smaller.
    floor = EPS * rate

    def rounded(alphas: np.ndarray) -> np.ndarray:
        return np.where(np.abs(alphas) > _ROUNDINGS * EPS * scale, alphas, 0.0)

    each = CommutatorFit(rounded(2 * np.real(constants)), max(*misses, floor), scale, eps, rate)
    # In an orthonormal basis of the jumps and their images, the superoperators are small matrices.
    weights = np.sqrt(block.rates / block.rates.max())[:, None, None]
    columns = np.concatenate([weights * jumps, weights * images]).reshape(2 * len(jumps), -1).T
    left, right = np.hsplit(np.linalg.qr(columns, mode="r"), 2)
    commutator = right @ left.conj().T + left @ right.conj().T
    alpha, miss = project(commutator, left @ left.conj().T)
    alphas = rounded(np.full(len(jumps), alpha.real))
    return each, CommutatorFit(alphas, max(miss, floor), scale, eps, rate)


def _commuting(candidate: CommutatorFit, block: Matrices) -> CommutatorFit:
    """Count it as a miss where two jumps of different α do not commute up to a phase."""
    residual = candidate.residual
    jumps = [jump.matrix() for jump in block.jumps] if len(block.jumps) > 1 else []
    for (first, alpha), (second, beta) in combinations(zip(jumps, candidate.alphas), 2):
        gap = abs(alpha - beta)
        if gap <= _ROUNDINGS * EPS * candidate.jump_rate and gap <= 1e-6 * abs(alpha):
            continue
        forward, backward = first @ second, second @ first
        overlap = complex((backward.conj() * forward).sum())
        miss = norm(forward - np.exp(1j * np.angle(overlap)) * backward)
        if miss > _ROUNDINGS * candidate.eps * norm(first) * norm(second):
            residual = max(residual, gap)
    return replace(candidate, residual=residual)
