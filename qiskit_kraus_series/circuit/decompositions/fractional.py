"""Any rotation Rzz(θ) = exp(−iθZZ/2) from one with 0 ≤ θ ≤ π/2, which devices calibrate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Folded(NamedTuple):
    """The gates Rzz(``angles``), with the corrections that make them the rotations asked for.

    Where ``is_negated``, an X on one qubit stands on each side. Where ``is_odd``, a Z on both
    qubits follows.
    """

    angles: np.ndarray
    is_negated: np.ndarray
    is_odd: np.ndarray


def fold_rzz(angles: np.ndarray) -> Folded:
    """Bring each angle of an array into [0, π/2]. The gates are equal up to a global phase."""
    half_turns = np.round(angles / np.pi)
    rest = angles - np.pi * half_turns
    return Folded(np.minimum(np.abs(rest), np.pi / 2), rest < 0, half_turns % 2 == 1)
