"""Whether a block has a closed-form Kraus series, found from its matrices.

Let 𝓗 generate the evolution between jumps, and let 𝓛_n be the jump superoperators with the sum 𝓛.
The series needs [𝓗, 𝓛] = α𝓛, or else [𝓗, 𝓛_n] = α_n 𝓛_n for each jump, where jumps of different α_n
commute. A relation counts as exact if it misses only by rounding, or by too little to reach the
tolerance in the time that is asked for.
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
"""How many rounding errors may pile up in building an operator and then a commutator.

With fewer, exact relations would be missed; with more, a weak true anharmonicity would be.
"""


@dataclass(frozen=True, eq=False)
class CommutatorFit:
    """The constants α_n that best satisfy [𝓗, 𝓛_n] = α_n 𝓛_n, and how well they do.

    Attributes:
        alphas: The constant of each jump.
        residual: By how much the relation misses, as a rate.
        scale: The size of the block's rates and frequencies.
        eps: The relative rounding error of the input.
        jump_rate: The largest rate at which any state jumps.
        horizon: The time after which there are practically no more jumps.
        most_jumps: The largest number of jumps that can happen.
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
        """The residual relative to the block's rates and frequencies."""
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
        """The error that the residual can build up by these times, once for each jump."""
        times = np.minimum(times, self.horizon)
        return self.residual * times * np.minimum(1 + self.jump_rate * times, self.most_jumps)


def norm(matrix: Any) -> float:
    """The Frobenius norm of a dense or sparse matrix."""
    return float(np.sqrt((abs(matrix) ** 2).sum()))


def project(image: Any, operator: Any) -> tuple[complex, float]:
    """Return the c that best gives image = c·operator, and the miss relative to the operator."""
    size = norm(operator)
    constant = complex((operator.conj() * image).sum()) / size**2
    return constant, norm(image - constant * operator) / size


def differences(values: np.ndarray, block: Matrices, number: int) -> tuple[float, np.ndarray]:
    """Find by how much ``values``, one for each level, drop along the ladder jump ``number``.

    Returns the drop, and for each entry of the jump how far its own drop is from that.
    """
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
    """Fit the relation to a block. Returns ``None`` if the block varies or is too large to tell."""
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
    """Fit a block whose H is diagonal and whose jumps take basis states to basis states."""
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
        # Every jump lowers the loss rate, so jumps die out, to exp(-50) by the horizon.
        return CommutatorFit(alphas, residual, scale, eps, rate, 50 / alphas.min(), block.dim)
    return CommutatorFit(alphas, residual, scale, eps, rate)


def _fit_dense(block: Matrices, eps: float) -> tuple[CommutatorFit, CommutatorFit]:
    """Return the fit with an α for each jump, and the fit with one α for their sum."""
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
    """Raise the residual where two jumps of different α do not commute up to a phase."""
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
