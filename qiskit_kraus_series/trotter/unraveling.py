"""The unraveling of a one-qubit channel into a random reset or rotation.

Every such channel is p times a reset, plus 1 - p times Pauli flips between two fixed rotations. For
loss, one of the flips has a negative probability. Just enough noise, as a rule dephasing, is then
added to raise it to 0, and runs with several multiples of that noise are extrapolated to none. A
site that already dephases at a quarter of its net loss rate needs no added noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

_ROUNDING = 1e-11
"""A probability or a matrix entry below this is taken to be 0."""
_FLIPS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
"""The signs that I, X, Y and Z give the Bloch vector. A product's index is the XOR of two."""
RESET = 4
"""The index of a reset among the outcomes, which follows those of the four flips."""


@dataclass(frozen=True, eq=False)
class Unraveling:
    """The unravelings of an array of channels, whose axes come first in every field.

    Attributes:
        shift: The Bloch vector of the state that is reset to, times the reset's probability.
        before, after: The rotation matrices before and after the flip.
        scales: The factors by which the flips, on average, multiply the Bloch vector's components.
        added: The further factors of the noise that makes the flips' probabilities positive.
    """

    shift: np.ndarray
    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray
    added: np.ndarray

    @classmethod
    def of(cls, channels: np.ndarray) -> Unraveling:
        """Unravel channels that are given as 4 × 4 Pauli transfer matrices on I, X, Y and Z."""
        shift = np.where(np.abs(channels[..., 1:, 0]) > _ROUNDING, channels[..., 1:, 0], 0.0)
        kept = 1 - np.linalg.norm(shift, axis=-1)[..., None, None]
        # Where a reset is certain but for rounding, what else might happen is of no account.
        unital = np.where(kept > _ROUNDING, channels[..., 1:, 1:] / np.maximum(kept, _ROUNDING), 0)
        after, scales, before = _signed_svd(unital)
        return cls(shift, before, after, scales, _least_noise(scales))

    @property
    def resets(self) -> np.ndarray:
        """The probability of a reset."""
        return np.minimum(np.linalg.norm(self.shift, axis=-1), 1)

    @property
    def excess(self) -> np.ndarray:
        """The largest fraction of the Bloch vector that is lost to the added noise."""
        return (1 - self.resets) * (1 - self.added.min(axis=-1))

    def channels(self, noise: float) -> np.ndarray:
        """Return the Pauli transfer matrices with this multiple of the added noise."""
        scales = (1 - self.resets[..., None]) * self.scales * self.added**noise
        channels = np.zeros((*self.shift.shape[:-1], 4, 4))
        channels[..., 0, 0] = 1
        channels[..., 1:, 0] = self.shift
        channels[..., 1:, 1:] = (self.after * scales[..., None, :]) @ self.before
        return channels

    def flips(self, noises: tuple[float, ...]) -> list[np.ndarray]:
        """Return the probabilities of I, X, Y and Z for each multiple of the added noise.

        After the first, each is that of a further flip, which leads from the multiple before it.
        """
        scales = [self.scales * self.added ** noises[0]]
        scales += [self.added**step for step in np.diff(noises)]
        found = (_probabilities(own) for own in scales)
        return [np.where(own > _ROUNDING, own, 0.0) for own in found]

    def angles(self) -> np.ndarray:
        """Return the angles of a ``u`` gate, with the last axes (outcome, angle).

        The gate of the last outcome follows a reset, and turns |0⟩ to the state that is wanted.
        """
        flipped = self.after[..., None, :, :] * _FLIPS[:, None, :] @ self.before[..., None, :, :]
        x, y, z, w = Rotation.from_matrix(flipped.reshape(-1, 3, 3)).as_quat().T
        upper, lower = w - 1j * z, y - 1j * x
        theta = 2 * np.arctan2(np.abs(lower), np.abs(upper))
        phi, lam = np.angle(lower) - np.angle(upper), -np.angle(lower) - np.angle(upper)
        of_flips = np.stack([theta, phi, lam], axis=-1).reshape(*flipped.shape[:-2], 3)
        x, y, z = np.moveaxis(self.shift, -1, 0)
        of_reset = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), 0 * z], axis=-1)
        return np.concatenate([of_flips, of_reset[..., None, :]], axis=-2)


def _signed_svd(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an SVD with proper rotations, which are the identity for a diagonal matrix."""
    left, values, right = np.linalg.svd(matrices)
    left_sign, right_sign = np.sign(np.linalg.det(left)), np.sign(np.linalg.det(right))
    left[..., 2] *= left_sign[..., None]
    right[..., 2, :] *= right_sign[..., None]
    values[..., 2] *= left_sign * right_sign
    is_diagonal = np.abs(matrices * (1 - np.eye(3))).max(axis=(-2, -1)) <= _ROUNDING
    left[is_diagonal] = right[is_diagonal] = np.eye(3)
    values[is_diagonal] = np.diagonal(matrices[is_diagonal], axis1=-2, axis2=-1)
    return left, values, right


def _probabilities(scales: np.ndarray) -> np.ndarray:
    """Return the probabilities of I, X, Y and Z that scale the Bloch vector like this."""
    return (1 + scales @ _FLIPS.T) / 4


def _least_noise(scales: np.ndarray) -> np.ndarray:
    """Return the Bloch factors of the least noise that leaves no negative probability.

    It dephases about the axis of the most negative flip, and then depolarizes if that is not
    enough.
    """
    flips = _probabilities(scales)[..., 1:]
    is_axis = np.arange(3) == flips.argmin(axis=-1)[..., None]
    along, across = (scales * is_axis).sum(axis=-1), (scales * ~is_axis).sum(axis=-1)
    is_negative = flips.min(axis=-1) < -_ROUNDING
    dephasing = np.divide(1 + along, across, out=np.ones(along.shape), where=is_negative)
    added = np.where(is_axis, 1.0, np.clip(dephasing, 0, 1)[..., None])
    least = _probabilities(scales * added).min(axis=-1, keepdims=True)
    return added / (1 - 4 * np.where(least < -_ROUNDING, least, 0.0))
