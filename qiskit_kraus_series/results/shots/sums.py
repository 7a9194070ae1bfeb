"""The weighted sum of one tally at one binding, and the scatter of its shots about that sum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..records import SamplerTally
from ..rows import row_batches
from ..traces import has_fallen, restore_trace
from .readings import Readings
from .strings import ReadoutInverses, StringValues

_CHUNK_ELEMENTS = 2**18
"""The array elements (2 MB) that are processed at once, so that temporary arrays stay small."""


@dataclass(frozen=True, eq=False)
class TallySum:
    """A tally's sum at one binding. Observables are numbered as in ``tally.observables``.

    Attributes:
        entries: The tally's entries at this binding.
        values: The sum, by (readout calibration, observable).
        means: The mean of each entry's shots, by (observable, entry).
        mean_variances: The variances of ``means``.
        largest_outliers: The largest distance of a shot from its mean, by (observable, entry).
        deviations: A shot's weighted distance from its mean, by (observable, reading). The squares
            over an entry's shots add up to the variance that the entry adds to the sum.
        shot_weights: The absolute weight of one shot in the sum, by entry.
    """

    tally: SamplerTally
    entries: np.ndarray
    values: np.ndarray
    means: np.ndarray
    mean_variances: np.ndarray
    largest_outliers: np.ndarray
    deviations: np.ndarray
    shot_weights: np.ndarray


@dataclass(frozen=True, eq=False)
class MeasuredTrace:
    """The measured trace of a tally's sum, with its variance from shots.

    The dot product of any quantity by reading with ``covariance_weights`` is the covariance of
    that quantity's sum with the trace.
    """

    value: float
    variance: float
    covariance_weights: np.ndarray

    @classmethod
    def measure(
        cls, by_reading: np.ndarray, coefficients: np.ndarray, readings: Readings
    ) -> MeasuredTrace:
        """Sum the trace's value at each reading, with one coefficient for each row."""
        means = readings.mean(by_reading)
        deviations = by_reading - readings.per_reading(means)
        covariance_weights = (
            readings.per_reading(coefficients**2 / readings.shots) * readings.shares * deviations
        )
        return cls(coefficients @ means, covariance_weights @ deviations, covariance_weights)


def weigh(
    tally: SamplerTally,
    entries: np.ndarray,
    readings: Readings,
    calibrations: list[ReadoutInverses],
    control: bool,
) -> TallySum:
    """Return the weighted sum of a tally's entries, whose rows gave the ``readings``.

    The scatter of the shots is taken under the first readout calibration. With ``control``, the
    trace serves as a control variate.
    """
    coefficients = tally.coefficients[entries]
    strings = StringValues(tally, entries, readings, calibrations)
    by_reading, totals = _evaluate(strings, len(tally.strings), coefficients, readings)
    # Both by (calibration, observable), the second with one column.
    values = totals[:, :-1] @ tally.matrix.T
    traces = totals[:, -1:]
    # The observables are linear in the strings and the trace, at least to first order.
    slopes = np.zeros(len(tally.observables))
    scale = 1.0
    if control:
        # The trace is 1, so the part of an error that correlates with its error can be removed.
        trace = MeasuredTrace.measure(by_reading[-1], coefficients, readings)
        slopes = tally.matrix @ (by_reading[:-1] @ trace.covariance_weights) / trace.variance
        values = values - slopes * (traces - 1)
    elif tally.renormalize:
        divides = _should_divide(tally, entries, by_reading[-1], readings)
        values, all_slopes, scales = restore_trace(values, traces, divides, tally.mixed)
        slopes, scale = all_slopes[0], scales[0, 0]
    deviations = scale * np.column_stack([tally.matrix, -slopes]) @ by_reading

    degrees = np.maximum(readings.shots - 1, 1)
    means, variances, largest_outliers = np.zeros((3, len(slopes), len(entries)))
    weights = readings.per_reading(coefficients / np.sqrt(readings.shots * degrees))
    for chunk in chunks(len(slopes), len(readings)):
        means[chunk] = readings.mean(deviations[chunk])
        deviations[chunk] -= readings.per_reading(means[chunk])
        variances[chunk] = readings.mean(deviations[chunk] ** 2) / degrees
        largest_outliers[chunk] = readings.largest(np.abs(deviations[chunk]))
        deviations[chunk] *= weights
    shot_weights = np.abs(coefficients) / readings.shots
    return TallySum(
        tally, entries, values, means, variances, largest_outliers, deviations, shot_weights
    )


def _should_divide(
    tally: SamplerTally, entries: np.ndarray, by_reading: np.ndarray, readings: Readings
) -> bool:
    """Return whether to divide by the trace, rather than subtract a fully mixed state."""
    if tally.mixed is None:
        return True
    coefficients = tally.coefficients[entries]
    trace = MeasuredTrace.measure(by_reading, coefficients, readings)
    if tally.control:
        # Only evidence of noise keeps this trace from serving as a control variate.
        return bool(trace.value < 1)
    binding, means = tally.bindings[entries[0]], readings.mean(by_reading)[:, None]
    (from_draws,) = tally.sampling_variance(binding, coefficients, means, 0.0)
    return bool(has_fallen(trace.value, np.sqrt(trace.variance + from_draws)))


def _evaluate(
    strings: StringValues, count: int, coefficients: np.ndarray, readings: Readings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strings' values by (string, reading), and their sums by (calibration, string).

    The trace follows the ``count`` strings in both arrays.
    """
    weights = readings.per_reading(coefficients) * readings.shares
    by_reading = np.empty((count + 1, len(readings)))
    totals = np.empty((len(strings.trace), count + 1))
    for string in range(count):
        for calibration, values in enumerate(strings.evaluate(string)):
            totals[calibration, string] = values @ weights
            if calibration == 0:
                by_reading[string] = values
    by_reading[-1] = strings.trace[0]
    totals[:, -1] = strings.trace @ weights
    return by_reading, totals


def chunks(count: int, length: int) -> Iterator[slice]:
    """Yield slices that cut the first axis of a (count, length) array into small parts."""
    return row_batches(count, length, _CHUNK_ELEMENTS)
