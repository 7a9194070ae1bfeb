"""One tally at one binding: its weighted sum, and how its shots scatter about that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..records import SamplerTally
from ..traces import has_fallen, restore_trace
from .readings import Readings
from .strings import Calibration, Words

_SLAB = 2**18
"""The numbers that are worked on at once, so that temporary arrays stay small."""


@dataclass(frozen=True, eq=False)
class Sum:
    """The axis of observables is the tally's own.

    Attributes:
        entries: The tally's entries at this binding.
        values: By (calibration, observable).
        means: Of each entry's shots, by (observable, entry).
        mean_variances: The variances of ``means``.
        oddest: The largest distance of a shot from its entry's mean, by (observable, entry).
        deviations: By (observable, reading). Their squares over an entry's shots add up to the
            variance that the entry adds to the sum.
        shot_weights: The size of one shot's weight in the sum, by entry.
    """

    tally: SamplerTally
    entries: np.ndarray
    values: np.ndarray
    means: np.ndarray
    mean_variances: np.ndarray
    oddest: np.ndarray
    deviations: np.ndarray
    shot_weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Trace:
    """A measured trace. Any values at the readings, times ``leverage``, give their covariance."""

    value: float
    variance: float
    leverage: np.ndarray

    @classmethod
    def measure(cls, by_reading: np.ndarray, coefficients: np.ndarray, readings: Readings) -> Trace:
        means = readings.mean(by_reading)
        deviations = by_reading - readings.spread(means)
        leverage = readings.spread(coefficients**2 / readings.shots) * readings.shares * deviations
        return cls(coefficients @ means, leverage @ deviations, leverage)


def weigh(
    tally: SamplerTally,
    entries: np.ndarray,
    readings: Readings,
    calibrations: list[Calibration],
    control: bool,
) -> Sum:
    """The sum of these entries, whose rows gave the ``readings``.

    Scatter is taken under the first calibration. With ``control``, the trace is a control variate.
    """
    coefficients = tally.coefficients[entries]
    words = Words(tally, entries, readings, calibrations)
    by_reading, totals = _evaluate(words, len(tally.strings), coefficients, readings)
    # Both by (calibration, observable), the second with one column.
    values = totals[:, :-1] @ tally.matrix.T
    traces = totals[:, -1:]
    # The observables are linear in the words and the trace, at least to first order.
    slopes = np.zeros(len(tally.observables))
    scale = 1.0
    if control:
        # The trace is 1, so whatever share of an error goes with the trace's can be taken out.
        trace = Trace.measure(by_reading[-1], coefficients, readings)
        slopes = tally.matrix @ (by_reading[:-1] @ trace.leverage) / trace.variance
        values = values - slopes * (traces - 1)
    elif tally.renormalize:
        divides = _should_divide(tally, entries, by_reading[-1], readings)
        values, all_slopes, scales = restore_trace(values, traces, divides, tally.mixed)
        slopes, scale = all_slopes[0], scales[0, 0]
    deviations = scale * np.column_stack([tally.matrix, -slopes]) @ by_reading

    degrees = np.maximum(readings.shots - 1, 1)
    means, variances, oddest = np.zeros((3, len(slopes), len(entries)))
    weights = readings.spread(coefficients / np.sqrt(readings.shots * degrees))
    for slab in slabs(len(slopes), len(readings)):
        means[slab] = readings.mean(deviations[slab])
        deviations[slab] -= readings.spread(means[slab])
        variances[slab] = readings.mean(deviations[slab] ** 2) / degrees
        oddest[slab] = readings.largest(np.abs(deviations[slab]))
        deviations[slab] *= weights
    shot_weights = np.abs(coefficients) / readings.shots
    return Sum(tally, entries, values, means, variances, oddest, deviations, shot_weights)


def _should_divide(
    tally: SamplerTally, entries: np.ndarray, by_reading: np.ndarray, readings: Readings
) -> bool:
    """Whether to divide by the trace, which has these values at the readings."""
    if tally.mixed is None:
        return True
    coefficients = tally.coefficients[entries]
    trace = Trace.measure(by_reading, coefficients, readings)
    if tally.control:
        # It would have served as a control, had the run shown no noise.
        return bool(trace.value < 1)
    binding, means = tally.bindings[entries[0]], readings.mean(by_reading)[:, None]
    (from_draws,) = tally.sampling_variance(binding, coefficients, means, 0.0)
    return bool(has_fallen(trace.value, np.sqrt(trace.variance + from_draws)))


def _evaluate(
    words: Words, count: int, coefficients: np.ndarray, readings: Readings
) -> tuple[np.ndarray, np.ndarray]:
    """The words and then the trace: by (word, reading), and summed by (calibration, word)."""
    weights = readings.spread(coefficients) * readings.shares
    by_reading = np.empty((count + 1, len(readings)))
    totals = np.empty((len(words.trace), count + 1))
    for word in range(count):
        for calibration, values in enumerate(words.evaluate(word)):
            totals[calibration, word] = values @ weights
            if calibration == 0:
                by_reading[word] = values
    by_reading[-1] = words.trace[0]
    totals[:, -1] = words.trace @ weights
    return by_reading, totals


def slabs(count: int, length: int) -> Iterator[slice]:
    """The first axis of an array of shape (count, length), in pieces of a handy size."""
    step = max(_SLAB // length, 1)
    for start in range(0, count, step):
        yield slice(start, start + step)
