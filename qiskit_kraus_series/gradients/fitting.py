"""Finite-difference rules fitted to channels that are small enough to compute.

A ``DerivativeBound`` knows only the Liouvillian's norm. The channels themselves allow wider nodes
and so smaller weights, above all at a rate of 0 and at long times. The fit is checked in the
diamond norm, so it holds for every state and observable, and sees neither.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..channels.kraus import choi_tensor, diamond_norm_bound
from .rules import DerivativeRule

_LOG_PENALTIES, _BISECTIONS = (-10.0, 1.0), 9
"""The range of log₁₀ of the penalty on the total weight, and the halvings that find it to 5%."""
_RELATIVE_ERROR = 0.01
"""The largest bias relative to the channel's own derivative. A small derivative has small weights
and so a small error bar, which the bias must stay below. Less takes more shots. It is not tuned."""
_NEGLIGIBLE = 1e-5
"""A derivative below this share of the allowed bias is taken as 0, and runs no circuit. It is then
reported with an error bar of 0, so the share is kept tiny. It is not tuned."""


class ChannelSamples(NamedTuple):
    """A block's ``channels`` at each node, the first of which is 0, and their ``derivative`` at 0.

    The last four axes of both are those of a Choi tensor: (output, input, output, input).
    """

    channels: np.ndarray
    derivative: np.ndarray

    @classmethod
    def of_propagators(cls, propagators: np.ndarray, derivative: np.ndarray) -> ChannelSamples:
        """The samples for matrices that act on ρ stacked by rows."""
        return cls(choi_tensor(propagators), choi_tensor(derivative))

    @classmethod
    def of_states(cls, states: np.ndarray, derivative: np.ndarray) -> ChannelSamples:
        """The samples for channels that put out these density matrices, whatever their input."""
        return cls(states[:, :, None, :, None], derivative[:, None, :, None])

    def tensor(self, other: ChannelSamples) -> ChannelSamples:
        """The samples for two blocks side by side."""
        derivative = np.kron(self.derivative, other.channels[0])
        derivative = derivative + np.kron(self.channels[0], other.derivative)
        return ChannelSamples(np.array([*map(np.kron, self.channels, other.channels)]), derivative)


def fitted_rule(
    nodes: np.ndarray, cones: Sequence[Sequence[ChannelSamples]], error: float, rounding: float
) -> DerivativeRule | None:
    """The rule of least weight on these nodes with a bias within ``error``, or ``None``.

    Args:
        nodes: The candidates, the first of which is 0.
        cones: For each light cone, the samples of its blocks. The rule holds for each product.
        error: The allowed bias, in the diamond norm.
        rounding: The error of one sample, which the weights magnify.
    """
    products = [reduce(ChannelSamples.tensor, cone) for cone in cones]
    size = max(diamond_norm_bound(samples.derivative) for samples in products)
    if size <= _NEGLIGIBLE * error:
        return DerivativeRule.zero(size)
    error = min(error, _RELATIVE_ERROR * size)
    table = np.hstack([_real_rows(samples, size) for samples in products])
    # The triangular factor poses the same least-squares problem in far fewer rows.
    triangle = np.asarray(np.linalg.qr(table.T, mode="r"))
    best, (low, high) = None, _LOG_PENALTIES
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        weights = size * _penalized_weights(triangle[:, :-1], triangle[:, -1], 10**middle)
        bias = max(
            diamond_norm_bound(np.tensordot(weights, channels, 1) - derivative)
            for channels, derivative in products
        )
        if bias + rounding * np.abs(weights).sum() <= error:
            best, low = DerivativeRule(nodes[weights != 0], weights[weights != 0], bias), middle
        else:
            high = middle
    return best


def _real_rows(samples: ChannelSamples, size: float) -> np.ndarray:
    """A row for each channel less the first, and a last row for the derivative divided by ``size``.

    The real and imaginary parts of a Hermitian matrix are orthogonal, so their sum keeps its norm.
    """
    rows = np.concatenate([samples.channels - samples.channels[0], samples.derivative[None] / size])
    return (rows.real + rows.imag).reshape(len(rows), -1)


def _penalized_weights(matrix: np.ndarray, target: np.ndarray, penalty: float) -> np.ndarray:
    """The w with Σw = 0 that minimizes ‖matrix·w − target‖² + (penalty·Σ|w|)².

    If the solver fails, the weights are 0, which the caller's check of the bias rejects.
    """
    count = matrix.shape[1]
    # A heavy row asks for Σw = 0, and w is split into its positive and negative parts.
    balanced = np.vstack([matrix, np.full(count, 100.0)])
    signed = np.vstack([np.hstack([balanced, -balanced]), np.full(2 * count, penalty)])
    try:
        parts = nnls(signed, np.append(target, [0, 0]), maxiter=100 * count)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(count)
    weights = parts[:count] - parts[count:]
    weights[np.abs(weights).argmax()] -= weights.sum()
    return weights
