"""The expectation values and standard errors of one stage, from the shots of all its tallies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, chndtr, ndtr

from ..lookup import Results
from ..readout import ReadoutCalibration
from ..records import SamplerTally
from ..rows import positions_by_value
from .readings import AllReadings, Readings
from .strings import ReadoutInverses, StringValues
from .sums import MeasuredTrace, weigh
from .variance import (
    BindingErrors,
    largest_flip,
    sampling_variance,
    shot_variance,
    with_variance_floor,
)

_SIGNIFICANT_SQUARE = 14
"""The square of a deviation, in standard errors, that is exceeded by chance once in 5000."""
_CERTAINTY_MARGIN = 0.02
"""Within this of probability 0 or 1, the decision on a control variate counts as certain."""


class _ControlDecision(NamedTuple):
    """Whether a trace serves as a control variate, and how likely a repeated run would use it."""

    is_used: bool
    probability: float


class _TallyEntries(NamedTuple):
    """A tally's entries at one binding."""

    tally: SamplerTally
    entries: np.ndarray

    def readings(self, source: AllReadings) -> Readings:
        return Readings(source, self.tally.rows[self.entries])


def combine_shots(
    tallies: list[SamplerTally],
    results: Results,
    shape: tuple[int, int],
    readout: ReadoutCalibration | None,
    record_errors: Callable[[BindingErrors], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and their standard errors, both by (binding, observable).

    ``record_errors`` is called with the sources of each binding's error, which weighted sums of
    several bindings need.
    """
    rows = np.unique(np.concatenate([tally.rows for tally in tallies]))
    if not rows.size:
        return np.zeros(shape), np.zeros(shape)
    source = AllReadings.collect(results, rows)
    calibrations: list[ReadoutInverses] = [None]
    if readout is not None:
        calibrations = [one.inverses() for one in [readout, *readout.perturbed()]]
    by_binding = defaultdict(list)
    for tally in tallies:
        for binding, entries in positions_by_value(tally.bindings).items():
            by_binding[binding].append(_TallyEntries(tally, entries))
    controls = _decide_controls(by_binding, source, calibrations[0])
    flips = {tally: largest_flip(tally) for tally in tallies}

    size = shape[1]
    values, variances = np.zeros((2, *shape))
    for binding, parts in by_binding.items():
        sums, switching_stds = [], np.zeros(size)
        by_calibration = np.zeros((len(calibrations), size))
        for part in parts:
            tally, entries = part
            observables, readings = tally.observables, part.readings(source)
            control, probability = controls[binding].get(tally, _ControlDecision(False, 0.0))
            tally_sum = weigh(tally, entries, readings, calibrations, control)
            if tally.counts_switch and _CERTAINTY_MARGIN < probability < 1 - _CERTAINTY_MARGIN:
                # Another run might decide otherwise, and that scatters the value too.
                other = weigh(tally, entries, readings, calibrations[:1], not control)
                change = np.abs(other.values[0] - tally_sum.values[0])
                switching_stds[observables] += np.sqrt(probability * (1 - probability)) * change
            by_calibration[:, observables] += tally_sum.values
            sums.append(tally_sum)
        values[binding] = by_calibration[0]
        from_shots = shot_variance(sums, source, size)
        variance = from_shots + sampling_variance(sums, binding, size)
        variances[binding] = with_variance_floor(variance, sums, flips) + switching_stds**2
        shifts = by_calibration[1:] - by_calibration[0]
        if record_errors is not None:
            unexplained = variances[binding] - from_shots
            record_errors(BindingErrors(binding, sums, source, shifts, unexplained))
        if len(shifts):
            variances[binding] += np.mean(shifts**2, axis=0)
    return values, np.sqrt(variances)


def _decide_controls(
    by_binding: dict[int, list[_TallyEntries]], source: AllReadings, calibration: ReadoutInverses
) -> dict[int, dict[SamplerTally, _ControlDecision]]:
    """Decide, by binding and tally, which traces serve as control variates.

    A trace that differs significantly from 1 shows device noise, whose bias a control variate
    would only move into the values. Each trace is tested alone, and all together by a χ² test.
    """
    deviations = [
        (binding, part.tally, deviation)
        for binding, parts in by_binding.items()
        for part in parts
        if (deviation := _trace_deviation(part, source, calibration)) is not None
    ]
    controls: dict[int, dict[SamplerTally, _ControlDecision]] = defaultdict(dict)
    if not deviations:
        return controls
    # Noise that hides in the scatter of each trace shows in all of them together.
    count, total = len(deviations), sum(deviation**2 for _, _, deviation in deviations)
    allowed = chdtri(count, chdtrc(1, _SIGNIFICANT_SQUARE))
    joint_probability = chndtr(allowed, count, np.clip(total - count, 0, 1e3 * allowed))
    for binding, tally, deviation in deviations:
        # Chance adds 1 to the square on average, and the rest is taken as the true offset.
        offset = np.sqrt(max(deviation**2 - 1, 0))
        probability = min(joint_probability, ndtr(np.sqrt(_SIGNIFICANT_SQUARE) - offset))
        is_used = deviation**2 < _SIGNIFICANT_SQUARE and total <= allowed
        controls[binding][tally] = _ControlDecision(is_used, probability)
    return controls


def _trace_deviation(
    part: _TallyEntries, source: AllReadings, calibration: ReadoutInverses
) -> float | None:
    """Return the trace minus 1 in standard errors, or ``None`` if it cannot serve as a control."""
    tally = part.tally
    always_divides = tally.renormalize and tally.mixed is None
    if not tally.control or not tally.filters or always_divides:
        return None
    readings = part.readings(source)
    (by_reading,) = StringValues(tally, part.entries, readings, [calibration]).trace
    trace = MeasuredTrace.measure(by_reading, tally.coefficients[part.entries], readings)
    if trace.variance <= 1e-30:  # Nothing but rounding.
        return None
    return (trace.value - 1) / np.sqrt(trace.variance)
