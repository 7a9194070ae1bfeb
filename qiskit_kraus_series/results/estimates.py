"""Expectation values and their errors from an Estimator's."""

from __future__ import annotations

import numpy as np

from ..signed_sums import variances
from .batches import batch_scatter
from .lookup import Results
from .records import EstimatorTally
from .rows import positions_by_value
from .traces import has_fallen, restore_trace


def combine_estimates(
    tallies: list[EstimatorTally], results: Results, shape: tuple[int, int], independent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Values, and upper bounds on their standard errors, by (binding, observable)."""
    values, stds = np.zeros((2, *shape))
    for tally in tallies:
        width = len(tally.scales) + tally.renormalize
        means, errors = results.estimates(tally.rows, tally.columns[:, None] + np.arange(width))
        weights = tally.coefficients[:, None]
        total = np.zeros((shape[0], width))
        np.add.at(total, tally.bindings, weights * means)
        # Entries that ran as one row have one error, and so has everything under a shared seed.
        sources = tally.rows * independent
        variance = variances(tally.coefficients, errors, tally.bindings, sources, shape[0])
        for binding, at in positions_by_value(tally.bindings).items() if tally.draws.any() else ():
            if tally.batches is None:
                variance[binding] += tally.sampling_variance(
                    binding, weights[at, 0], means[at], 0.0
                )
            else:
                # The scatter holds the runs' own errors too, as far as those are independent.
                scatter = batch_scatter(tally, at, means[at])
                variance[binding] = (
                    np.maximum(variance[binding], scatter)
                    if independent
                    else variance[binding] + scatter
                )
        std = np.sqrt(variance)
        if tally.renormalize:
            total, std = _with_trace_one(total, std, tally.mixed)
        mix = np.multiply if tally.scales.ndim == 1 else np.matmul
        values[:, tally.observables] += mix(total, tally.scales)
        # Cones share circuits, and an Estimator does not say how their errors are correlated.
        stds[:, tally.observables] += mix(std, np.abs(tally.scales))
    return values, stds


def _with_trace_one(
    total: np.ndarray, std: np.ndarray, mixed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """From values and errors by (binding, value), of which the last value is the trace."""
    trace, trace_std = total[:, -1:], std[:, -1:]
    divides = True if mixed is None else has_fallen(trace, trace_std)
    values, slopes, scale = restore_trace(total[:, :-1], trace, divides, mixed)
    return values, scale * (std[:, :-1] + np.abs(slopes) * trace_std)


def seen_step_error(tallies: list[EstimatorTally], results: Results) -> float:
    """The error from steps that the values themselves show, for an observable of norm 1."""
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
    """For an observable of norm 1. The errors of a signed sum's runs may all add up."""
    largest = 0.0
    for tally in tallies:
        errors = np.abs(tally.coefficients) * results.simulation_errors[tally.rows]
        error = float(np.bincount(tally.bindings, errors).max(initial=0.0))
        # The trace that a value is divided by is near 1, and errs as much.
        largest = max(largest, 2 * error if tally.renormalize else error)
    return largest
