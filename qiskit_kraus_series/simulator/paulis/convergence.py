"""Lowering the threshold until a word's value has settled, and the error that is then left."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ... import limits
from ...exceptions import KrausSeriesError
from ...systems.observables import Word
from ..work import PER_SECOND, Watch, duration
from .walk import Course, Walk

_AIM = 2.5e-3
"""The error that the result of a run without a precision aims for."""
_FIRST_THRESHOLD = 1e-3
_FEW_STRINGS = 1000
"""With fewer, a walk costs mostly overhead."""
_LEAST_SHARES = (1.0, 1.0, 0.6, 0.25)
"""By the count of earlier walks: at least so much of the dropped norm counts as an error."""
_SHARE_OF_FEW = 2.0
"""The same for few strings, whose values do not average out. One may be long and yet count."""
_GUESS_SHARE = 0.1
"""The same for the guessed value of the dropped strings."""
_ROUNDING = 1e-11
_PATIENCE = 5 * PER_SECOND
"""Past this work on one value, twice the aim will do."""
_TRIAL_WORK = 0.06 * PER_SECOND
"""What is spent on estimating work: at least so much, and at most so much for each word."""
_WORK_POWER = 1.5
"""Work grows about as this power of 1 over the error."""


class Tolerance(NamedTuple):
    """The error that a circuit's values aim for, and the most that they may have."""

    aim: float
    most: float

    @classmethod
    def of(cls, precision: float, error_share: float) -> Tolerance:
        """A circuit's precision is already its share of the run's."""
        aim = precision / 3 if precision else _AIM * error_share
        return cls(aim, max(limits.SIMULATION_ERROR * error_share, precision))


class Settled(NamedTuple):
    """The last walk, its error, and the work of all walks."""

    walk: Walk
    error: float
    work: float


def propagate(
    course: Course, words: Sequence[Word], tolerance: Tolerance, watch: Watch
) -> tuple[np.ndarray, float]:
    """The words' values, and the largest error. Words in equal surroundings are walked once."""
    values, error = np.ones(len(words)), 0.0
    known: dict[Hashable, list[Settled]] = defaultdict(list)
    for number in _from_the_middle(words):
        word = words[number]
        alike = known[course.likeness(word)]
        settled = next((one for one in alike if course.repeats(word, one.walk)), None)
        if settled is None:
            settled = _settle(course, word, tolerance.aim, limits.STRING_WORK, watch)
            if settled is None or settled.error > tolerance.most:
                raise _not_converged(settled, tolerance)
            alike.append(settled)
        values[number] = settled.walk.value
        error = max(error, settled.error)
    return values, error


def propagation_work(
    course: Course, words: Sequence[Word], tolerance: Tolerance, patience: float
) -> float:
    """An estimate, from trying the first words for about the work of ``patience``."""
    waiting = [words[number] for number in _from_the_middle(words)]
    patience = np.clip(patience, _TRIAL_WORK, _TRIAL_WORK * max(len(waiting), 1))
    tried: list[float] = []
    # Two words are enough for the two kinds of site in a chain.
    while waiting and len(tried) < 2:
        word = waiting.pop(0)
        settled = _settle(course, word, tolerance.aim, patience / 2, Watch())
        if settled is None:
            tried.append(PER_SECOND)
            continue
        missing = max(settled.error / tolerance.aim, 1.0)
        tried.append(min(settled.work * missing**_WORK_POWER, _PATIENCE))
        likeness = course.likeness(word)
        waiting = [
            other
            for other in waiting
            if course.likeness(other) != likeness or not course.repeats(other, settled.walk)
        ]
    return sum(tried) + max(tried, default=0.0) * len(waiting)


def _from_the_middle(words: Sequence[Word]) -> list[int]:
    """The numbers of all but the identity. In the middle, words are hardest and most alike."""
    numbers = [number for number, word in enumerate(words) if word]
    middle = np.median([words[number][0][0] for number in numbers] or 0)
    return sorted(numbers, key=lambda number: abs(words[number][0][0] - middle))


def _settle(
    course: Course, word: Word, aim: float, most_work: float, watch: Watch
) -> Settled | None:
    """As close to the aim as the limits allow; ``None`` if they allow no walk at all."""
    threshold = _FIRST_THRESHOLD
    walks: list[Walk] = []
    settled, work = None, 0.0
    while (walk := course.walk(word, threshold, most_work - work, watch)) is not None:
        walks.append(walk)
        work += walk.work
        settled = Settled(walk, _error(walks, threshold), work)
        if settled.error <= (aim if work < _PATIENCE else 2 * aim):
            break
        factor = _next_factor(walk, settled.error / aim)
        # The strings grow about as the 3/4 power of 1 over the threshold.
        growth = factor**0.75
        is_large = walk.size > _FEW_STRINGS
        if is_large and (
            work + growth * walk.work > most_work or growth * walk.size > 2 * limits.STRINGS
        ):
            break
        threshold /= factor
    return settled


def _next_factor(walk: Walk, missing: float) -> float:
    """By how much to lower the threshold, for an error that is ``missing`` times the aim."""
    if walk.size < _FEW_STRINGS:
        return 8.0
    return float(np.clip(1.3 * missing**1.5, 2.0, 5.0))


def _error(walks: list[Walk], threshold: float) -> float:
    """That of the last walk.

    How much was dropped is known. How much of that shows in the value is seen on the two walks
    before, since values swing and one may agree by chance.
    """
    *earlier, last = walks
    if last.dropped < _ROUNDING and last.lost < _ROUNDING:
        return 0.0
    shares = [abs(walk.value - last.value) / max(walk.dropped, _ROUNDING) for walk in earlier[-2:]]
    shares.append(_LEAST_SHARES[min(len(earlier), len(_LEAST_SHARES) - 1)])
    if last.size < _FEW_STRINGS:
        shares.append(_SHARE_OF_FEW)
    # A weak coupling may have stayed below the threshold at every transfer.
    unseen = min(threshold * last.depth / 2, last.dropped)
    return max(max(shares) * last.dropped, _GUESS_SHARE * abs(last.guess), unseen, last.lost)


def _not_converged(settled: Settled | None, tolerance: Tolerance) -> KrausSeriesError:
    reached = "no value"
    if settled is not None:
        reached = f"an error of {min(settled.error, 1):.3g}, where {tolerance.most:.3g} is allowed"
    return KrausSeriesError(
        "This is one for a device: the default simulator cannot hold a light cone exactly, and "
        f"its Pauli strings do not converge. Within the limit of {limits.STRINGS:,} strings and "
        f"about {duration(limits.STRING_WORK)} for each value, a circuit reaches {reached}. "
        "Wrap a device's Sampler; or rehearse with a shorter time, fewer sites, observables on "
        "fewer qubits or a coarser precision."
    )
