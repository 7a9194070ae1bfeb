"""Lowering the threshold of Pauli propagation until a value converges, and estimating its error.

The norm that a pass drops is known, but not how much of it shows in the value. That share is
judged from passes at higher thresholds. A pass ranks strings by their coefficient times a
*discount* for each further letter, and values those that it drops in a product state, the *mean
field*. A *quench* is one evolution of a lattice with other gates only on small groups of qubits, so
that nothing refocuses long strings.

The shares here are choices. A smaller one saves work and risks too small an error estimate, which
test_propagation.py and test_long_strings.py in test/run/simulator check against exact solutions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .... import limits
from ....exceptions import KrausSeriesError
from ....model.observables import Word
from ..work import PER_SECOND, Watch, duration
from .propagation import PauliPropagator, PropagationPass

_AIM = 2.5e-3
"""The error that the result of a run without a precision aims for."""
_FIRST_THRESHOLD = 1e-3
"""The first pass should cost little, yet keep enough strings to be compared with the next."""
_FEW_STRINGS = 1000
"""With fewer strings, a pass costs mostly Python's overhead."""
_LEAST_SHARES = (1.0, 1.0, 0.6, 0.25)
"""By the number of earlier passes, the least share of the dropped norm that counts as an error."""
_SHARE_OF_FEW = 2.0
"""The least share when there are few strings, whose values do not average out."""
_MEAN_FIELD_SHARE = 0.1
"""The share of the dropped strings' mean-field value that counts as an error."""
_ROUNDING = 1e-11
"""A dropped weight below this is taken for rounding, and the value for exact."""
_PATIENCE = 5 * PER_SECOND
"""After this much work on one value, twice the aimed error is accepted."""
_TRIAL_WORK = 0.06 * PER_SECOND
"""Estimating a run's work may take this much in any case, and at most this much per observable."""
_WORK_POWER = 1.5
"""Work grows about as this power of 1 over the error."""
_RECHECK_WORK = 0.5 * PER_SECOND
"""Passes without the discount may take this much more work than those with it. More would narrow
the error after entangling gates, but is spent on every value that long strings may have moved."""
_FORECAST_WORK = 0.5 * PER_SECOND
"""After this much work on one value, it is refused as soon as it cannot be expected to converge."""
_OPTIMISM = 1.5
"""The dropped norm falls as a power of the number of strings, and that power may yet grow by this
factor. A smaller factor risks refusing what would converge, and a larger one refuses later."""


class Tolerance(NamedTuple):
    """The error that a circuit's values aim for, and the largest that is not refused."""

    aim: float
    most: float

    @classmethod
    def of(cls, precision: float, error_share: float) -> Tolerance:
        """Return the tolerance of a circuit that may have ``error_share`` of the run's error.

        Its ``precision`` already includes that share, and is 0 in an exact run.
        """
        aim = precision / 3 if precision else _AIM * error_share
        return cls(aim, max(limits.SIMULATION_ERROR * error_share, precision))


class ConvergedValue(NamedTuple):
    """The passes made for one observable, and the error of the last.

    Attributes:
        passes: All passes so far.
        error: The likely error of the last pass.
        cautious_error: Its error if long strings have large values. This is reported, but it is
            often far too large, and so no value is refused for it.
        work: The work of the passes with the discount.
    """

    passes: list[PropagationPass]
    error: float
    cautious_error: float
    work: float

    @property
    def last(self) -> PropagationPass:
        return self.passes[-1]


def propagate(
    propagator: PauliPropagator, observables: Sequence[Word], tolerance: Tolerance, watch: Watch
) -> tuple[np.ndarray, float]:
    """Return the observables' expectation values, and the largest error of any.

    Observables in equal surroundings, as in the bulk of a uniform chain, are propagated once.

    Raises:
        KrausSeriesError: If a value does not converge within the limits on strings and work.
    """
    values, error = np.ones(len(observables)), 0.0
    known: dict[Hashable, list[ConvergedValue]] = defaultdict(list)
    for number in _from_the_middle(observables):
        observable = observables[number]
        alike = known[propagator.signature(observable)]
        converged = next((one for one in alike if propagator.repeats(observable, one.last)), None)
        if converged is None:
            with watch.open_ended(_PATIENCE):
                converged = _converge(propagator, observable, tolerance, limits.STRING_WORK, watch)
                if converged is None:
                    raise _not_converged("reaches no bound on its error", tolerance)
                if converged.error > tolerance.most:
                    raise _not_converged(
                        f"reaches an error of {min(converged.error, 1):.3g}", tolerance
                    )
                converged = _recheck(propagator, observable, converged, tolerance.aim, watch)
            alike.append(converged)
        values[number] = converged.last.value
        error = max(error, converged.error, converged.cautious_error)
    return values, error


def propagation_work(
    propagator: PauliPropagator, observables: Sequence[Word], tolerance: Tolerance, patience: float
) -> float:
    """Estimate the work of :func:`propagate`, by trials that take about ``patience`` of work."""
    waiting = [observables[number] for number in _from_the_middle(observables)]
    patience = np.clip(patience, _TRIAL_WORK, _TRIAL_WORK * max(len(waiting), 1))
    tried: list[float] = []
    # Two trials are enough for the two kinds of site in a chain.
    while waiting and len(tried) < 2:
        observable = waiting.pop(0)
        converged = _converge(propagator, observable, tolerance, patience / 2, Watch())
        if converged is None:
            tried.append(PER_SECOND)
            continue
        error_over_aim = max(converged.error / tolerance.aim, 1.0)
        tried.append(min(converged.work * error_over_aim**_WORK_POWER, _PATIENCE))
        signature = propagator.signature(observable)
        waiting = [
            other
            for other in waiting
            if propagator.signature(other) != signature
            or not propagator.repeats(other, converged.last)
        ]
    return sum(tried) + max(tried, default=0.0) * len(waiting)


def _from_the_middle(observables: Sequence[Word]) -> list[int]:
    """Return the numbers of all observables but the identity, from the middle wire outward.

    Those in the middle are the hardest and the most alike, so a refusal comes early.
    """
    numbers = [number for number, observable in enumerate(observables) if observable]
    middle = np.median([observables[number][0][0] for number in numbers] or 0)
    return sorted(numbers, key=lambda number: abs(observables[number][0][0] - middle))


def _converge(
    propagator: PauliPropagator,
    observable: Word,
    tolerance: Tolerance,
    most_work: float,
    watch: Watch,
) -> ConvergedValue | None:
    """Get as close to the aim as ``most_work`` allows. Return ``None`` if no pass fits in it."""
    passes: list[PropagationPass] = []
    converged, work = None, 0.0
    threshold: float | None = _FIRST_THRESHOLD
    while threshold:
        result = propagator.run(observable, threshold, most_work - work, watch, discounts=True)
        if result is None:
            break
        passes.append(result)
        work += result.work
        error = _error(passes)
        converged = ConvergedValue(
            list(passes), error, _cautious_error(passes, propagator.is_quench), work
        )
        if error <= (tolerance.aim if work < _PATIENCE else 2 * tolerance.aim):
            break
        if (best := _best_error(passes, work)) > tolerance.most:
            raise _not_converged(f"would keep an error of {min(best, 1):.2g} or more", tolerance)
        threshold = _next_threshold(result, error / tolerance.aim, most_work - work)
    return converged


def _recheck(
    propagator: PauliPropagator,
    observable: Word,
    converged: ConvergedValue,
    aim: float,
    watch: Watch,
) -> ConvergedValue:
    """Make passes without the discount, for as long as long strings dominate the error."""
    if converged.cautious_error <= max(aim, converged.error):
        return converged
    passes, last = list(converged.passes), converged.last
    work_left = min(converged.work + _RECHECK_WORK, limits.STRING_WORK - converged.work)
    # At first it drops strings of about the full size that the last pass dropped.
    threshold: float | None = min(last.threshold * last.full_norm / last.dropped, _FIRST_THRESHOLD)
    while threshold and converged.cautious_error > aim:
        result = propagator.run(observable, threshold, work_left, watch, discounts=False)
        if result is None:
            break
        passes.append(result)
        cautious_error = _cautious_error(passes, is_quench=False)
        if cautious_error < converged.cautious_error:
            converged = ConvergedValue(list(passes), cautious_error, cautious_error, converged.work)
        work_left -= result.work
        threshold = _next_threshold(result, cautious_error / aim, work_left)
    return converged


def _next_threshold(
    result: PropagationPass, error_over_aim: float, work_left: float
) -> float | None:
    """Return the threshold to try next, or ``None`` if its pass would not fit."""
    factor = _next_factor(result, error_over_aim)
    # The strings grow about as the 3/4 power of 1 over the threshold.
    growth = factor**0.75
    is_too_large = growth * result.work > work_left or growth * result.size > 2 * limits.STRINGS
    return None if result.size > _FEW_STRINGS and is_too_large else result.threshold / factor


def _best_error(passes: list[PropagationPass], work: float) -> float:
    """Forecast the least error within the limits, optimistically, from the last two passes.

    It is 0 while passes are cheap: a small sum of strings may yet turn out to be complete.
    """
    if len(passes) < 2 or work < _FORECAST_WORK:
        return 0.0
    before, last = passes[-2:]
    if last.size < max(2 * before.size, _FEW_STRINGS) or last.work <= before.work:
        return 0.0
    power = np.log(before.dropped / last.dropped) / np.log(last.size / before.size)
    # The difference leaves out the overhead, which does not grow with the strings.
    growth = min(limits.STRINGS / last.size, limits.STRING_WORK / (last.work - before.work))
    return _LEAST_SHARES[-1] * last.dropped / growth ** (_OPTIMISM * max(power, 0.0))


def _next_factor(result: PropagationPass, error_over_aim: float) -> float:
    """Return by how much to lower the threshold, given the ratio of the error to the aim."""
    if result.size < _FEW_STRINGS:
        return 8.0
    return float(np.clip(1.3 * error_over_aim**1.5, 2.0, 5.0))


def _error(passes: list[PropagationPass]) -> float:
    """Estimate the error of the last pass, as a share of the norm that it dropped.

    The share is taken from the two passes before it, since values swing and one may agree by
    chance.
    """
    *earlier, last = passes
    if last.dropped < _ROUNDING and last.unseen_error < _ROUNDING:
        return 0.0
    shares = [
        abs(result.value - last.value) / max(result.dropped, _ROUNDING) for result in earlier[-2:]
    ]
    shares.append(_LEAST_SHARES[min(len(earlier), len(_LEAST_SHARES) - 1)])
    if last.size < _FEW_STRINGS:
        shares.append(_SHARE_OF_FEW)
    # A weak coupling may have stayed below the threshold at every transfer.
    unseen = min(last.threshold * last.depth / 2, last.dropped)
    return max(
        max(shares) * last.dropped,
        _MEAN_FIELD_SHARE * abs(last.mean_field_value),
        unseen,
        last.unseen_error,
    )


def _cautious_error(passes: list[PropagationPass], is_quench: bool) -> float:
    """Estimate what the last pass misses if its long strings have large values after all.

    In a quench, long strings thin out as the threshold falls, and comparing passes tells what they
    are worth. Only a part of their norm that does not thin out has never been put to that test.

    A pass's ``full_sizes`` sums the dropped coefficients without the discount, ``full_norm`` is
    their Euclidean norm, and ``size`` counts the strings that were kept.
    """
    last = passes[-1]
    if last.full_sizes < _ROUNDING:
        return 0.0
    if not is_quench:
        # In a cat state, the values of many strings add up to more than their norm.
        shares = [abs(w.value - last.value) / max(w.full_norm, _ROUNDING) for w in passes[-3:-1]]
        cautious_error = max(
            max([1.0, *shares]) * last.full_norm, *(result.damped_norm for result in passes)
        )
        if last.size < _FEW_STRINGS or cautious_error > last.full_sizes:
            cautious_error = last.full_sizes
        return min(cautious_error + abs(last.mean_field_value), 1 + abs(last.value))
    if len(passes) == 1 or last.dropped >= passes[-2].dropped:
        return last.full_norm
    # The square of the full norm, continued in a straight line to a discounted norm of 0.
    ratio = last.dropped / passes[-2].dropped
    left = (last.full_norm**2 - ratio * passes[-2].full_norm ** 2) / (1 - ratio)
    return min(max(left, 0.0) ** 0.5, last.full_norm)


def _not_converged(outcome: str, tolerance: Tolerance) -> KrausSeriesError:
    return KrausSeriesError(
        "This is one for a device: the default simulator cannot hold a light cone exactly, and "
        f"its Pauli strings do not converge. Within the limit of {limits.STRINGS:,} strings and "
        f"about {duration(limits.STRING_WORK)} for each value, a circuit {outcome}, where "
        f"{tolerance.most:.3g} is allowed. Wrap a device's Sampler; or rehearse with a shorter "
        "time, fewer sites, observables on fewer qubits or a coarser precision."
    )
