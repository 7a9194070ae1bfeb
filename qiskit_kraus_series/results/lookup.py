"""The wrapped primitive's results, checked against what was asked and looked up by row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import KrausSeriesError
from .records import REGISTER, TAG, PlanRecord, SubmittedPub


class Results:
    """The results of all jobs of a plan. Results that do not match the plan are refused."""

    def __init__(
        self, submitted: list[list[SubmittedPub]], results: Sequence[Any], is_sampler: bool
    ) -> None:
        if mismatch := _mismatch(submitted, results, is_sampler):
            raise KrausSeriesError(
                f"The results do not match the plan: {mismatch}. Pass the result of every job, in "
                "the order of plan.jobs and plan.job_ids."
            )
        self._pubs: list[tuple[SubmittedPub, Any]] = [
            pair for job, result in zip(submitted, results) for pair in zip(job, result)
        ]

    @cached_property
    def _runs_by_row(self) -> dict[int, list[tuple[SubmittedPub, Any, int]]]:
        """For each row, its runs as (submitted PUB, its result, the row's position in it)."""
        runs = defaultdict(list)
        for sent, result in self._pubs:
            for position, row in enumerate(sent.rows.tolist()):
                runs[row].append((sent, result, position))
        return runs

    def forwarded(self, row: int) -> Any:
        """Return the untouched result of a PUB that has no evolution."""
        return self._runs_by_row[row][0][1]

    def read_qubits(self, row: int) -> np.ndarray | None:
        """Return the qubit behind each of a row's bits, or ``None`` if readout is not corrected."""
        return self._runs_by_row[row][0][0].read_qubits

    def packed_shots(self, row: int, register: str = REGISTER) -> list[np.ndarray]:
        """Return a register's bits for each run of a row, by (shot, byte) as in a ``BitArray``."""
        runs = []
        for sent, result, position in self._runs_by_row[row]:
            packed = result.data[register].array
            runs.append(packed[position] if sent.shape else packed)
        return runs

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offset of each row, and the flat arrays of values and errors into which it points."""
        pubs = [(sent, result) for sent, result in self._pubs if sent.tag is not None]
        starts = np.zeros(max(sent.rows.max() for sent, _ in pubs) + 1, dtype=int)
        values, errors, offset = [], [], 0
        for sent, result in pubs:
            starts[sent.rows] = offset + sent.shape[-1] * np.arange(len(sent.rows))
            found, stds = _finite_estimates(sent, result)
            # Some estimators report no error for the noise they add, or miss covariances. The
            # precision bounds the error of our observables, whose coefficients sum to 1.
            asked = sent.setting or result.metadata.get("target_precision") or 0.0
            values.append(found)
            errors.append(np.fmax(stds, asked))
            offset += len(found)
        return starts, np.concatenate(values), np.concatenate(errors)

    def estimates(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values and bounds on their standard errors, at ``columns[k]`` of ``rows[k]``."""
        starts, values, errors = self._estimates
        index = starts[rows, None] + columns
        return values[index], errors[index]

    @cached_property
    def simulation_errors(self) -> np.ndarray:
        """The error that the default Estimator reports from its own truncation, by row."""
        errors = np.zeros(max(sent.rows.max(initial=0) for sent, _ in self._pubs) + 1)
        for sent, result in self._pubs:
            errors[sent.rows] = result.metadata.get("simulation_error", 0.0)
        return errors


def could_give(record: PlanRecord, results: Sequence[Any]) -> bool:
    """Return whether the plan's jobs could have given these results. ``None`` fits any job."""
    if len(results) != len(record.submitted):
        return False
    finished = [index for index, result in enumerate(results) if result is not None]
    jobs = [record.submitted[index] for index in finished]
    return not _mismatch(jobs, [results[index] for index in finished], record.is_sampler)


def _mismatch(
    submitted: list[list[SubmittedPub]], results: Sequence[Any], is_sampler: bool
) -> str | None:
    """Say why the results cannot be those of the submitted jobs, or return ``None`` if they can."""
    if len(results) != len(submitted):
        return f"it has {len(submitted)} job(s), but {len(results)} result(s) were given"
    for number, (expected, result) in enumerate(zip(submitted, results)):
        if not hasattr(result, "__len__") or len(result) != len(expected):
            return f"result {number} should be a PrimitiveResult of {len(expected)} PUB(s)"
        for sent, pub_result in zip(expected, result):
            if problem := _pub_mismatch(sent, pub_result, is_sampler):
                return f"a PUB of result {number} {problem}"
    return None


def _pub_mismatch(sent: SubmittedPub, result: Any, is_sampler: bool) -> str | None:
    """Say why a result cannot be that of a submitted PUB, or return ``None`` if it can."""
    data = getattr(result, "data", None)
    if data is None or not hasattr(result, "metadata"):
        return "is no PubResult"
    echoed = (result.metadata.get("circuit_metadata") or {}).get(TAG)
    if echoed is not None and sent.tag is not None and echoed != sent.tag:
        return f"belongs to {echoed} (plan/job/PUB), not to {sent.tag}"
    field = REGISTER if is_sampler else "evs"
    if is_sampler and sent.tag is None:
        return None if list(data.shape) == sent.shape else f"has shape {data.shape}"
    if field not in data:
        return f"has no {field!r}"
    shape = data[field].shape if is_sampler else np.shape(data[field])
    if list(shape) != sent.shape:
        return f"has shape {shape}, not {tuple(sent.shape)}"
    if is_sampler and data[field].num_shots < (sent.setting or 0):
        return f"has {data[field].num_shots} shots, not {sent.setting}"
    return None


def _finite_estimates(sent: SubmittedPub, result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return an Estimator PUB's values and standard errors as flat arrays, refusing NaN.

    Where Runtime's zero-noise extrapolation has failed, a linear fit to its points replaces it.
    No extrapolated value gets a smaller error than that fit has.
    """
    data = result.data
    evs = np.array(data.evs).real.ravel()
    stds = np.array(getattr(data, "stds", 0 * evs), dtype=float).ravel()
    if (factors := sent.noise_factors) and "stds_noise_factors" in data:
        linear_weights = np.linalg.pinv(np.vander(factors, 2))[-1]
        points = np.reshape(data.evs_noise_factors, (len(evs), -1))
        errors = np.fmax(np.reshape(data.stds_noise_factors, points.shape), sent.setting or 0)
        linear_stds = np.linalg.norm(errors * linear_weights, axis=1)
        failed = ~np.isfinite(evs + stds) | (stds <= 0)
        evs = np.where(failed, points @ linear_weights, evs)
        stds = np.where(failed, linear_stds, np.maximum(stds, linear_stds))
    if not np.isfinite(evs + stds).all():
        raise KrausSeriesError(
            "The wrapped Estimator's result holds NaN or infinity, in its values or in their stds, "
            "as when its extrapolation fails. The results are kept in job.inner_results. Next time "
            'use a linear extrapolator, or wrap a Sampler with mitigate="zne".'
        )
    return evs, stds
