"""Rounding the shots that rows need up to a few distinct counts."""

from __future__ import annotations

import numpy as np

_MOST_LEVELS = 4
_GOOD_ENOUGH = 1.08
"""The overhead in shots at which a further job is no longer worth its wait."""


def choose_levels(
    needs: np.ndarray, repeats: np.ndarray, ceiling: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, shots per run and the number of runs, together at least its need.

    Runtime takes one shot count per job, and Aer starts once per count. A row may run up to
    ``repeats`` times, or more if it needs more than ``ceiling`` shots.
    """
    needs = np.ceil(needs * (1 - 1e-12))
    repeats = np.maximum(repeats, np.ceil(needs / ceiling))
    cases, inverse, counts = np.unique(
        np.column_stack([needs, repeats]), axis=0, return_inverse=True, return_counts=True
    )
    wanted, allowed = cases[:, :1], cases[:, 1:]
    least = np.ceil(wanted / allowed)
    candidates = np.concatenate(
        [
            np.quantile(needs, np.linspace(0, 1, 33), method="higher"),
            np.geomspace(least.min(), needs.max(), 48),
            [least.max()],
        ]
    )
    levels = np.unique(np.minimum(np.ceil(candidates), ceiling))
    runs = np.ceil(wanted / levels)
    # A run is priced at one more shot, so that ties go to fewer runs.
    costs = np.where(runs <= allowed, runs * (levels + 1), np.inf) * counts[:, None]

    def best_beside(others: list[int]) -> int:
        so_far = costs[:, others].min(axis=1, initial=np.inf)
        return int(np.minimum(costs, so_far[:, None]).sum(axis=0).argmin())

    chosen: list[int] = []
    while len(chosen) < _MOST_LEVELS:
        chosen.append(best_beside(chosen))
        for _ in range(2 * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        if costs[:, chosen].min(axis=1).sum() <= _GOOD_ENOUGH * (needs + 1).sum():
            break
    best = np.array(chosen)[costs[:, chosen].argmin(axis=1)]
    inverse = inverse.ravel()
    return levels[best][inverse], runs[np.arange(len(cases)), best][inverse].astype(int)
