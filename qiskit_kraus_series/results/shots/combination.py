"""The values and errors of one stage, from all its tallies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, chndtr, ndtr

from ..lookup import Results
from ..readout import Readout
from ..records import SamplerTally
from ..rows import positions_by_value
from .readings import AllReadings, Readings
from .strings import Calibration, Words
from .sums import Trace, weigh
from .variance import Scatter, floored, largest_flip, sampling_variance, shot_variance

_CHANCE = 14
"""The square of a deviation, in standard errors, that chance passes once in 5000 times."""
_SURE = 0.02


class _Control(NamedTuple):
    """Whether a trace serves as a control variate, and the chance that it would in another run."""

    is_used: bool
    chance: float


class _Part(NamedTuple):
    """A tally's entries at one binding."""

    tally: SamplerTally
    entries: np.ndarray

    def readings(self, source: AllReadings) -> Readings:
        return Readings(source, self.tally.rows[self.entries])


def combine_shots(
    tallies: list[SamplerTally],
    results: Results,
    shape: tuple[int, int],
    readout: Readout | None,
    note: Callable[[Scatter], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values and standard errors by (binding, observable). ``note`` is told where these arise."""
    rows = np.unique(np.concatenate([tally.rows for tally in tallies]))
    if not rows.size:
        return np.zeros(shape), np.zeros(shape)
    source = AllReadings.collect(results, rows)
    calibrations: list[Calibration] = [None]
    if readout is not None:
        calibrations = [one.inverses() for one in [readout, *readout.perturbed()]]
    by_binding = defaultdict(list)
    for tally in tallies:
        for binding, entries in positions_by_value(tally.bindings).items():
            by_binding[binding].append(_Part(tally, entries))
    controls = _controls(by_binding, source, calibrations[0])
    flips = {tally: largest_flip(tally) for tally in tallies}

    size = shape[1]
    values, variances = np.zeros((2, *shape))
    for binding, parts in by_binding.items():
        sums, switches = [], np.zeros(size)
        by_calibration = np.zeros((len(calibrations), size))
        for part in parts:
            (tally, entries), readings = part, part.readings(source)
            control, chance = controls[binding].get(tally, _Control(False, 0.0))
            found = weigh(tally, entries, readings, calibrations, control)
            if tally.counts_switch and _SURE < chance < 1 - _SURE:
                # Another run might decide otherwise, and that scatters the value too.
                other = weigh(tally, entries, readings, calibrations[:1], not control)
                change = other.values[0] - found.values[0]
                switches[tally.observables] += np.sqrt(chance * (1 - chance)) * np.abs(change)
            by_calibration[:, part.tally.observables] += found.values
            sums.append(found)
        values[binding] = by_calibration[0]
        from_shots = shot_variance(sums, source, size)
        variance = from_shots + sampling_variance(sums, binding, size)
        variances[binding] = floored(variance, sums, flips) + switches**2
        if note is not None:
            shifts = by_calibration[1:] - by_calibration[0]
            note(Scatter(binding, sums, source, shifts, variances[binding] - from_shots))
        if len(calibrations) > 1:
            variances[binding] += np.mean((by_calibration[1:] - by_calibration[0]) ** 2, axis=0)
    return values, np.sqrt(variances)


def _controls(
    by_binding: dict[int, list[_Part]], source: AllReadings, calibration: Calibration
) -> dict[int, dict[SamplerTally, _Control]]:
    """By binding, for the tallies whose trace could serve as a control variate.

    A trace that misses 1 by more than chance shows noise, which a control would only move.
    """
    misses = [
        (binding, part.tally, miss)
        for binding, parts in by_binding.items()
        for part in parts
        if (miss := _miss(part, source, calibration)) is not None
    ]
    controls: dict[int, dict[SamplerTally, _Control]] = defaultdict(dict)
    if not misses:
        return controls
    # Noise that hides in the scatter of each trace shows in all of them together.
    count, total = len(misses), sum(miss**2 for _, _, miss in misses)
    allowed = chdtri(count, chdtrc(1, _CHANCE))
    chance_of_all = chndtr(allowed, count, np.clip(total - count, 0, 1e3 * allowed))
    for binding, tally, miss in misses:
        chance = min(chance_of_all, ndtr(np.sqrt(_CHANCE) - np.sqrt(max(miss**2 - 1, 0))))
        controls[binding][tally] = _Control(miss**2 < _CHANCE and total <= allowed, chance)
    return controls


def _miss(part: _Part, source: AllReadings, calibration: Calibration) -> float | None:
    """The trace's difference from 1 in standard errors, if it should be 1 and yet scatters."""
    tally = part.tally
    always_divides = tally.renormalize and tally.mixed is None
    if not tally.control or not tally.filters or always_divides:
        return None
    readings = part.readings(source)
    (by_reading,) = Words(tally, part.entries, readings, [calibration]).trace
    trace = Trace.measure(by_reading, tally.coefficients[part.entries], readings)
    if trace.variance <= 1e-30:
        return None
    return (trace.value - 1) / np.sqrt(trace.variance)
