"""Which of a hierarchy's auxiliary operators are worth keeping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import limits
from ...model.memory.environments import Exponentials


@dataclass(frozen=True, eq=False)
class Modes:
    """The exponentials of all baths in a row.

    ``sizes`` are their coefficients' moduli, times the strength of their bath's coupling.
    """

    rates: np.ndarray
    sizes: np.ndarray
    partners: np.ndarray

    @classmethod
    def of(cls, fits: Sequence[Exponentials], strengths: Sequence[float]) -> Modes:
        firsts = np.cumsum([0, *(len(fit.rates) for fit in fits)])
        sizes = [own * np.hypot(abs(fit.real), abs(fit.imag)) for fit, own in zip(fits, strengths)]
        return cls(
            np.concatenate([fit.rates for fit in fits]),
            np.concatenate(sizes),
            np.concatenate([fit.partners + first for fit, first in zip(fits, firsts)]),
        )


@dataclass(frozen=True, eq=False)
class Tiers:
    """``labels[operator, mode]`` counts quanta, and begins with the system's own operator.

    ``left_out`` is the largest effect expected of an operator that was dropped as too weak.
    """

    labels: np.ndarray
    left_out: float

    @property
    def depth(self) -> int:
        return int(self.labels.sum(axis=1).max())

    @cached_property
    def num_built(self) -> float:
        """The operators of the smallest hierarchy that QuTiP can build around these."""
        by_tier = np.ones(1)
        for most in self.labels.max(axis=0):
            by_tier = np.convolve(by_tier, np.ones(most + 1))[: self.depth + 1]
        return float(by_tier.sum())


def choose_tiers(modes: Modes, depth: int, floor: float, duration: float) -> Tiers | None:
    """The operators up to this depth whose effect may pass the floor; ``None`` if too many.

    Most of a full hierarchy holds several quanta of weak, fast modes. Those operators do next to
    nothing, and their decay sets the integrator's step. An operator's amplitude is taken to be what
    its parents feed it, over its decay rate, and at most theirs. It acts back as much again.
    """
    count = len(modes.rates)
    tier, amplitudes = np.zeros((1, count), dtype=np.int16), np.ones(1)
    tiers, left_out = [tier], 0.0
    for number in range(depth if count else 0):
        if len(tier) * count**2 > limits.TABLE_ENTRIES / 4:
            return None
        children = (tier[:, None] + np.eye(count, dtype=np.int16)).reshape(-1, count)
        _, firsts, child_of = np.unique(_keys(children), return_index=True, return_inverse=True)
        feeds = amplitudes[:, None] * np.sqrt((tier + 1) * modes.sizes)
        tier, largest = children[firsts], np.zeros(len(firsts))
        np.maximum.at(largest, child_of, amplitudes.repeat(count))
        decays = tier @ modes.rates.real + 1 / duration
        amplitudes = np.minimum(np.bincount(child_of, feeds.ravel()) / decays, largest)
        effects = amplitudes**2 * decays * duration
        # Rounding must not part an operator from its adjoint.
        effects = np.minimum(effects, effects[find_labels(tier, tier[:, modes.partners])])
        is_kept = (effects >= floor) | (number == 0)
        left_out = max(left_out, effects[~is_kept].max(initial=0))
        tier, amplitudes = tier[is_kept], amplitudes[is_kept]
        tiers.append(tier)
        if sum(map(len, tiers)) > limits.HIERARCHY_OPERATORS:
            return None
        if not len(tier):
            break
    return Tiers(np.concatenate(tiers), left_out)


def find_labels(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the wanted rows stands among the labels, which hold them all."""
    keys = _keys(labels)
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], _keys(wanted))]


def _keys(labels: np.ndarray) -> np.ndarray:
    """Each row as one value, which sorts far faster than the row."""
    return np.ascontiguousarray(labels, dtype=np.int16).view(f"V{2 * labels.shape[1]}").ravel()
