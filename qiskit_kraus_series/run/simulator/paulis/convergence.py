"""Lowering the threshold until a word's value has settled, and the error that is then left."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .... import limits
from ....exceptions import KrausSeriesError
from ....model.observables import Word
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
_RECHECK_WORK = 0.5 * PER_SECOND
"""Walks without the discount may take so much more work than those with it.

More work narrows the error after entangling gates, and is spent on every value in doubt.
"""
_FORECAST_WORK = 0.5 * PER_SECOND
"""After this work on one value, it is refused as soon as it cannot be expected to converge."""
_HOPE = 1.5
"""The dropped norm falls as a power of the count of strings, which may yet grow by this factor.

A smaller factor risks refusing what would converge, and a larger one refuses later.
"""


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
    """The walks so far, the likely error of the last, and the work of those with the discount.

    ``doubt`` is the error if long strings have large values. It counts in the error that is
    reported, but it is often far too large, and so no value is refused for it.
    """

    walks: list[Walk]
    error: float
    doubt: float
    work: float

    @property
    def walk(self) -> Walk:
        return self.walks[-1]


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
            with watch.open_ended(_PATIENCE):
                settled = _settle(course, word, tolerance, limits.STRING_WORK, watch)
                if settled is None:
                    raise _not_converged("reaches no bound on its error", tolerance)
                if settled.error > tolerance.most:
                    raise _not_converged(
                        f"reaches an error of {min(settled.error, 1):.3g}", tolerance
                    )
                settled = _recheck(course, word, settled, tolerance.aim, watch)
            alike.append(settled)
        values[number] = settled.walk.value
        error = max(error, settled.error, settled.doubt)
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
        settled = _settle(course, word, tolerance, patience / 2, Watch())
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
    course: Course, word: Word, tolerance: Tolerance, most_work: float, watch: Watch
) -> Settled | None:
    """As close to the aim as ``most_work`` allows; ``None`` if it allows no walk at all."""
    walks: list[Walk] = []
    settled, work = None, 0.0
    threshold: float | None = _FIRST_THRESHOLD
    while threshold:
        walk = course.walk(word, threshold, most_work - work, watch, discounts=True)
        if walk is None:
            break
        walks.append(walk)
        work += walk.work
        error = _error(walks)
        settled = Settled(list(walks), error, _doubt(walks, course.is_quench), work)
        if error <= (tolerance.aim if work < _PATIENCE else 2 * tolerance.aim):
            break
        if (best := _best_error(walks, work)) > tolerance.most:
            raise _not_converged(f"would keep an error of {min(best, 1):.2g} or more", tolerance)
        threshold = _next_threshold(walk, error / tolerance.aim, most_work - work)
    return settled


def _recheck(course: Course, word: Word, settled: Settled, aim: float, watch: Watch) -> Settled:
    """Walk without the discount, which keeps long strings, while they leave the value in doubt."""
    if settled.doubt <= max(aim, settled.error):
        return settled
    walks, last = list(settled.walks), settled.walk
    work_left = min(settled.work + _RECHECK_WORK, limits.STRING_WORK - settled.work)
    # At first it drops strings of about the full size that the last walk dropped.
    threshold: float | None = min(last.threshold * last.full_norm / last.dropped, _FIRST_THRESHOLD)
    while threshold and settled.doubt > aim:
        walk = course.walk(word, threshold, work_left, watch, discounts=False)
        if walk is None:
            break
        walks.append(walk)
        doubt = _doubt(walks, is_quench=False)
        if doubt < settled.doubt:
            settled = Settled(list(walks), doubt, doubt, settled.work)
        work_left -= walk.work
        threshold = _next_threshold(walk, doubt / aim, work_left)
    return settled


def _next_threshold(walk: Walk, missing: float, work_left: float) -> float | None:
    """For an error that is ``missing`` times the aim; ``None`` if that walk would not fit."""
    factor = _next_factor(walk, missing)
    # The strings grow about as the 3/4 power of 1 over the threshold.
    growth = factor**0.75
    is_too_large = growth * walk.work > work_left or growth * walk.size > 2 * limits.STRINGS
    return None if walk.size > _FEW_STRINGS and is_too_large else walk.threshold / factor


def _best_error(walks: list[Walk], work: float) -> float:
    """A hopeful forecast of the error at the limits, from how the last two walks grew.

    It is 0 while walks are cheap: a small sum of strings may yet turn out to be complete.
    """
    if len(walks) < 2 or work < _FORECAST_WORK:
        return 0.0
    before, last = walks[-2:]
    if last.size < max(2 * before.size, _FEW_STRINGS) or last.work <= before.work:
        return 0.0
    power = np.log(before.dropped / last.dropped) / np.log(last.size / before.size)
    # The difference leaves out the overhead, which does not grow with the strings.
    growth = min(limits.STRINGS / last.size, limits.STRING_WORK / (last.work - before.work))
    return _LEAST_SHARES[-1] * last.dropped / growth ** (_HOPE * max(power, 0.0))


def _next_factor(walk: Walk, missing: float) -> float:
    """By how much to lower the threshold, for an error that is ``missing`` times the aim."""
    if walk.size < _FEW_STRINGS:
        return 8.0
    return float(np.clip(1.3 * missing**1.5, 2.0, 5.0))


def _error(walks: list[Walk]) -> float:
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
    unseen = min(last.threshold * last.depth / 2, last.dropped)
    return max(max(shares) * last.dropped, _GUESS_SHARE * abs(last.guess), unseen, last.lost)


def _doubt(walks: list[Walk], is_quench: bool) -> float:
    """What the last walk may miss if its long strings have large values after all.

    In a quench, long strings thin out as the threshold falls, and comparing walks tells what they
    are worth. Only a part of their norm that does not thin out has never been put to that test.
    """
    last = walks[-1]
    if last.full_sizes < _ROUNDING:
        return 0.0
    if not is_quench:
        # In a cat state, the values of many strings add up to more than their norm.
        shares = [abs(w.value - last.value) / max(w.full_norm, _ROUNDING) for w in walks[-3:-1]]
        doubt = max(max([1.0, *shares]) * last.full_norm, *(walk.damped_norm for walk in walks))
        if last.size < _FEW_STRINGS or doubt > last.full_sizes:
            doubt = last.full_sizes
        return min(doubt + abs(last.guess), 1 + abs(last.value))
    if len(walks) == 1 or last.dropped >= walks[-2].dropped:
        return last.full_norm
    # The square of the full norm, continued in a straight line to a discounted norm of 0.
    ratio = last.dropped / walks[-2].dropped
    left = (last.full_norm**2 - ratio * walks[-2].full_norm ** 2) / (1 - ratio)
    return min(max(left, 0.0) ** 0.5, last.full_norm)


def _not_converged(outcome: str, tolerance: Tolerance) -> KrausSeriesError:
    return KrausSeriesError(
        "This is one for a device: the default simulator cannot hold a light cone exactly, and "
        f"its Pauli strings do not converge. Within the limit of {limits.STRINGS:,} strings and "
        f"about {duration(limits.STRING_WORK)} for each value, a circuit {outcome}, where "
        f"{tolerance.most:.3g} is allowed. Wrap a device's Sampler; or rehearse with a shorter "
        "time, fewer sites, observables on fewer qubits or a coarser precision."
    )
