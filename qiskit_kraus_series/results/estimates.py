"""Expectation values and their errors, summed from the results of a wrapped Estimator."""

from __future__ import annotations

import numpy as np

from ..signed_sums import variances
from .lookup import Results
from .records import EstimatorTally
from .rows import positions_by_value
from .traces import has_fallen, restore_trace


def combine_estimates(
    tallies: list[EstimatorTally], results: Results, shape: tuple[int, int], independent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return values and upper bounds on their standard errors, both by (binding, observable).

    ``independent`` says that different rows have independent errors, which a seed can spoil.
    """
    values, stds = np.zeros((2, *shape))
    for tally in tallies:
        width = len(tally.scales) + tally.renormalize
        means, errors = results.estimates(tally.rows, tally.columns[:, None] + np.arange(width))
        total = np.zeros((shape[0], width))
        np.add.at(total, tally.bindings, tally.coefficients[:, None] * means)
        # Entries that ran as one row have one error, and so has everything under a shared seed.
        sources = tally.rows * independent
        variance = variances(tally.coefficients, errors, tally.bindings, sources, shape[0])
        if tally.draws.any():
            for binding, entries in positions_by_value(tally.bindings).items():
                if tally.batches is None:
                    variance[binding] += tally.sampling_variance(
                        binding, tally.coefficients[entries], means[entries], 0.0
                    )
                    continue
                between_batches = tally.batch_variance(entries, means[entries])
                if independent:
                    # The scatter between batches already includes the rows' own errors.
                    variance[binding] = np.maximum(variance[binding], between_batches)
                else:
                    variance[binding] += between_batches
        std = np.sqrt(variance)
        if tally.renormalize:
            total, std = _with_trace_one(total, std, tally.mixed)
        mix = np.multiply if tally.scales.ndim == 1 else np.matmul
        values[:, tally.observables] += mix(total, tally.scales)
        # Light cones share circuits, and an Estimator does not say how their errors are correlated.
        stds[:, tally.observables] += mix(std, np.abs(tally.scales))
    return values, stds


def _with_trace_one(
    total: np.ndarray, std: np.ndarray, mixed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Renormalize values and standard errors by (binding, value), whose last value is the trace."""
    trace, trace_std = total[:, -1:], std[:, -1:]
    divides = True if mixed is None else has_fallen(trace, trace_std)
    values, slopes, scale = restore_trace(total[:, :-1], trace, divides, mixed)
    return values, scale * (std[:, :-1] + np.abs(slopes) * trace_std)


def measured_trotter_error(tallies: list[EstimatorTally], results: Results) -> float:
    """Return the Trotter error that the measured values show, for an observable of norm 1."""
    error = 0.0
    for tally in tallies:
        if tally.doubts is not None:
            columns = tally.columns[:, None] + np.arange(len(tally.scales))
            means = results.estimates(tally.rows, columns)[0]
            sums = np.zeros((tally.bindings.max() + 1, len(tally.scales)))
            np.add.at(sums, tally.bindings, tally.doubts[:, None] * means)
            error = max(error, float(np.abs(sums).max()))
    return error


def simulation_error(tallies: list[EstimatorTally], results: Results) -> float:
    """Return the default Estimator's error for an observable of norm 1, if all rows' errors add."""
    largest = 0.0
    for tally in tallies:
        errors = np.abs(tally.coefficients) * results.simulation_errors[tally.rows]
        error = float(np.bincount(tally.bindings, errors).max(initial=0.0))
        # A renormalized value is divided by a trace near 1, whose error is as large as its own.
        largest = max(largest, 2 * error if tally.renormalize else error)
    return largest
