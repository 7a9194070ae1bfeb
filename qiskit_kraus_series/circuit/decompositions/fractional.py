"""Any ZZ rotation from one by 0 to π/2, the range in which devices calibrate ``rzz``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Folded(NamedTuple):
    """``rzz(angles)``, between two X on one qubit where negated, and then Z on both where odd."""

    angles: np.ndarray
    is_negated: np.ndarray
    is_odd: np.ndarray


def fold_rzz(angles: np.ndarray) -> Folded:
    """Up to a global phase."""
    half_turns = np.round(angles / np.pi)
    rest = angles - np.pi * half_turns
    return Folded(np.minimum(np.abs(rest), np.pi / 2), rest < 0, half_turns % 2 == 1)
