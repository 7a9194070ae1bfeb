"""The wrapped primitive's results, checked against what was asked and looked up by row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from ..exceptions import KrausSeriesError
from .records import REGISTER, TAG, PlanRecord, SubmittedPub


class Results:
    """The results of all jobs of a plan."""

    def __init__(
        self, submitted: list[list[SubmittedPub]], results: Sequence[Any], is_sampler: bool
    ) -> None:
        if len(results) != len(submitted):
            raise _mismatch(
                f"it has {len(submitted)} job(s), but {len(results)} result(s) were given"
            )
        self._pubs: list[tuple[SubmittedPub, Any]] = []
        for number, (expected, result) in enumerate(zip(submitted, results)):
            if not hasattr(result, "__len__") or len(result) != len(expected):
                raise _mismatch(
                    f"result {number} should be a PrimitiveResult of {len(expected)} PUB(s)"
                )
            for sent, pub_result in zip(expected, result):
                if problem := _problem(sent, pub_result, is_sampler):
                    raise _mismatch(f"a PUB of result {number} {problem}")
                self._pubs.append((sent, pub_result))

    @cached_property
    def _places(self) -> dict[int, list[tuple[SubmittedPub, Any, int]]]:
        places = defaultdict(list)
        for sent, result in self._pubs:
            for position, row in enumerate(sent.rows.tolist()):
                places[row].append((sent, result, position))
        return places

    def forwarded(self, row: int) -> Any:
        return self._places[row][0][1]

    def read_qubits(self, row: int) -> np.ndarray | None:
        return self._places[row][0][0].read_qubits

    def shots(self, row: int, register: str = REGISTER) -> list[BitArray]:
        """The bits of each of a row's runs."""
        return [
            result.data[register][position] if sent.shape else result.data[register]
            for sent, result, position in self._places[row]
        ]

    def packed_shots(self, row: int, register: str = REGISTER) -> list[np.ndarray]:
        """The same by (shot, byte), without the cost of making a ``BitArray`` for each."""
        runs = []
        for sent, result, position in self._places[row]:
            packed = result.data[register].array
            runs.append(packed[position] if sent.shape else packed)
        return runs

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
        """Values and bounds on their standard errors, for ``columns[k]`` of ``rows[k]``."""
        starts, values, errors = self._estimates
        index = starts[rows, None] + columns
        return values[index], errors[index]

    @cached_property
    def simulation_errors(self) -> np.ndarray:
        """By row, what the default Estimator says of the values that it truncated."""
        errors = np.zeros(max(sent.rows.max(initial=0) for sent, _ in self._pubs) + 1)
        for sent, result in self._pubs:
            errors[sent.rows] = result.metadata.get("simulation_error", 0.0)
        return errors


def could_give(record: PlanRecord, results: Sequence[Any]) -> bool:
    """Whether these fit the plan's jobs. ``None`` fits any job."""
    if len(results) != len(record.submitted):
        return False
    finished = [index for index, result in enumerate(results) if result is not None]
    jobs = [record.submitted[index] for index in finished]
    try:
        Results(jobs, [results[index] for index in finished], record.is_sampler)
    except KrausSeriesError:
        return False
    return True


def _problem(sent: SubmittedPub, result: Any, is_sampler: bool) -> str | None:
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


def _mismatch(problem: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"The results do not match the plan: {problem}. Pass the result of every job, in the "
        "order of plan.jobs and plan.job_ids."
    )


def _finite_estimates(sent: SubmittedPub, result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where Runtime's extrapolation has failed, a straight line through its points replaces it."""
    data = result.data
    evs = np.array(data.evs).real.ravel()
    stds = np.array(getattr(data, "stds", 0 * evs), dtype=float).ravel()
    if (factors := sent.noise_factors) and "stds_noise_factors" in data:
        line = np.linalg.pinv(np.vander(factors, 2))[-1]
        points = np.reshape(data.evs_noise_factors, (len(evs), -1))
        errors = np.fmax(
            np.reshape(data.stds_noise_factors, points.shape),
            sent.setting or 0,
        )
        least, failed = (
            np.linalg.norm(errors * line, axis=1),
            ~np.isfinite(evs + stds) | (stds <= 0),
        )
        evs, stds = (
            np.where(failed, points @ line, evs),
            np.where(failed, least, np.maximum(stds, least)),
        )
    if not np.isfinite(evs + stds).all():
        raise KrausSeriesError(
            "The wrapped Estimator's result holds NaN or infinity, in its values or in their stds, "
            "as when its extrapolation fails. The results are kept in job.inner_results. Next time "
            'use a linear extrapolator, or wrap a Sampler with mitigate="zne".'
        )
    return evs, stds
