"""The bias that a device's noise will give the worst of some observables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .findings import Finding
from .narrow import follow_narrow, is_narrow
from .sums import Sum
from .wide import follow_wide
from .words import qubits_of

_MARGIN = 1.2
"""For the bindings and observables that were not followed."""
_LEAST_EFFORT, _MOST_EFFORT, _EFFORT_PER_OP = 0.06, 0.4, 2e-5
"""About the seconds to spend, which grow with the circuits as those of transpiling do."""
_GOLDEN = (5**0.5 - 1) / 2


class Bias(NamedTuple):
    """``worst`` is for an observable of norm 1. ``share`` is the rms bias over the rms value."""

    worst: float = 0.0
    share: float = 0.0


def expected_bias(sums: Sequence[Sum], norms: np.ndarray, bindings: np.ndarray) -> Bias:
    """``norms`` go by observable, and the ``bindings`` are in their order in time."""
    outlines = list({source.outline: None for total in sums for source in total.used})
    if not outlines:
        return Bias()
    if not all(outline.can_be_followed for outline in outlines):
        return _any_error(sums)
    size = sum(len(outline.listing.ops) for outline in outlines)
    effort = min(_LEAST_EFFORT + _EFFORT_PER_OP * size, _MOST_EFFORT)
    if all(map(is_narrow, outlines)):
        findings = follow_narrow(sums, _spread(bindings), outlines, effort)
    else:
        findings = follow_wide(sums, _spread(bindings), norms, effort)
    return _summed(findings, norms)


def _spread(bindings: np.ndarray) -> list[int]:
    """The last, the first, and then others at steps that no oscillation keeps in time with."""
    places = (np.arange(4 * min(len(bindings), 64)) * _GOLDEN % 1 * len(bindings)).astype(int)
    return list(dict.fromkeys(bindings[[-1, *places]].tolist()))


def _summed(findings: list[Finding], norms: np.ndarray) -> Bias:
    if not any(own.is_followed.any() for own in findings):
        return Bias()
    findings = [own.among_passing_shots() if own.sum.drops_shots else own for own in findings]
    is_followed = np.concatenate([own.is_followed for own in findings])
    sizes = np.concatenate([np.abs(own.biases) + own.doubts for own in findings])[is_followed]
    signals = np.concatenate([np.abs(own.values) + own.hidden for own in findings])[is_followed]
    scores = np.concatenate([own.scores for own in findings])[is_followed]
    per_score = sizes.sum() / max(scores.sum(), 1e-300)
    # By binding: the biases of the observables, and their doubts.
    totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((2, len(norms))))
    for own in findings:
        doubts = np.where(own.is_followed, own.doubts, per_score * own.scores)
        totals[own.binding][0, own.sum.observables] += own.sum.matrix @ np.nan_to_num(own.biases)
        totals[own.binding][1, own.sum.observables] += np.abs(own.sum.matrix) @ doubts
    worst = max((np.abs(total).sum(axis=0) / norms).max() for total in totals.values())
    share = np.linalg.norm(sizes) / max(float(np.linalg.norm(signals)), 1e-12)
    return Bias(_MARGIN * float(worst), float(share))


def _any_error(sums: Sequence[Sum]) -> Bias:
    """For circuits that cannot be followed: a bound, from any error in a column's light cone."""
    chance = 0.0
    for total in sums:
        for source, columns in total.columns_by_source():
            chances = source.outline.chances_of_error([qubits_of(own) for own in columns])
            chance = max(chance, *chances)
    weight = max(
        np.bincount(own.entries.bindings, np.abs(own.entries.coefficients)).max(initial=0)
        for own in sums
    )
    return Bias(2 * min(chance * float(weight), 1), chance)
