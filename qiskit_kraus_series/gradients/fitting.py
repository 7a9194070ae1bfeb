"""The rule of the least weight for channels that are small enough to compute.

A bound knows only the generator's norm. The channels themselves allow wider nodes, above all at a
rate of 0 and at long times. The weights need no state, and are checked in the diamond norm.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..channels.kraus import choi_tensor, diamond_norm_bound
from .rules import Rule

_BISECTIONS = 9
_PENALTIES = (-10.0, 1.0)
"""The range of the decimal logarithm of the penalty on the total weight."""
_SHARE = 0.01
"""The largest error beside the derivative itself, so that it stays below a small error bar too."""
_NOTHING = 1e-5
"""A derivative that is this share of the error allowed needs no circuit."""


class Path(NamedTuple):
    """A channel at each node, the first of which is 0, and its derivative there.

    The last axes are those of a Choi matrix: (output, input, output, input).
    """

    channels: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, propagators: np.ndarray, slope: np.ndarray) -> Path:
        """From matrices on ρ stacked by rows."""
        return cls(choi_tensor(propagators), choi_tensor(slope))

    @classmethod
    def of_states(cls, states: np.ndarray, slope: np.ndarray) -> Path:
        """For channels that forget their input."""
        return cls(states[:, :, None, :, None], slope[:, None, :, None])

    def beside(self, other: Path) -> Path:
        slope = np.kron(self.slope, other.channels[0]) + np.kron(self.channels[0], other.slope)
        return Path(np.array([*map(np.kron, self.channels, other.channels)]), slope)


def fitted_rule(
    nodes: np.ndarray, cones: Sequence[Sequence[Path]], error: float, rounding: float
) -> Rule | None:
    """One that holds for each cone's blocks together, or ``None`` if these nodes give none."""
    paths = [reduce(Path.beside, cone) for cone in cones]
    size = max(diamond_norm_bound(path.slope) for path in paths)
    if size <= _NOTHING * error:
        return Rule(np.zeros(0), np.zeros(0), size)
    error = min(error, _SHARE * size)
    # By (node and then the derivative, entry). Changes sum to the slope if the weights sum to 0.
    table = np.hstack([_changes(path, size) for path in paths])
    triangle = np.asarray(np.linalg.qr(table.T, mode="r"))
    best, (low, high) = None, _PENALTIES
    for _ in range(_BISECTIONS):
        penalty = (low + high) / 2
        weights = size * _lightest(triangle[:, :-1], triangle[:, -1], 10**penalty)
        misses = (np.tensordot(weights, path.channels, 1) - path.slope for path in paths)
        miss = max(map(diamond_norm_bound, misses))
        if miss + rounding * np.abs(weights).sum() <= error:
            best, low = Rule(nodes[weights != 0], weights[weights != 0], miss), penalty
        else:
            high = penalty
    return best


def _changes(path: Path, size: float) -> np.ndarray:
    """The real and imaginary parts of a Hermitian matrix are orthogonal, so their sum is enough."""
    rows = np.concatenate([path.channels - path.channels[0], path.slope[None] / size])
    return (rows.real + rows.imag).reshape(len(rows), -1)


def _lightest(matrix: np.ndarray, target: np.ndarray, penalty: float) -> np.ndarray:
    """The w with Σw = 0 and the least ‖matrix·w − target‖² + (penalty·Σ|w|)²."""
    count = matrix.shape[1]
    balanced = np.vstack([matrix, np.full(count, 100.0)])
    signed = np.vstack([np.hstack([balanced, -balanced]), np.full(2 * count, penalty)])
    try:
        parts = nnls(signed, np.append(target, [0, 0]), maxiter=100 * count)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(count)
    weights = parts[:count] - parts[count:]
    weights[np.abs(weights).argmax()] -= weights.sum()
    return weights
