"""The wrapped primitive's results, checked against what was asked and looked up by row."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from ..exceptions import KrausSeriesError
from .records import REGISTER, TAG, Receipt


class Results:
    """The results of all jobs of a plan."""

    def __init__(
        self, receipts: list[list[Receipt]], results: Sequence[Any], is_sampler: bool
    ) -> None:
        if len(results) != len(receipts):
            raise _mismatch(
                f"it has {len(receipts)} job(s), but {len(results)} result(s) were given"
            )
        self._pubs: list[tuple[Receipt, Any]] = []
        for number, (expected, result) in enumerate(zip(receipts, results)):
            if not hasattr(result, "__len__") or len(result) != len(expected):
                raise _mismatch(
                    f"result {number} should be a PrimitiveResult of {len(expected)} PUB(s)"
                )
            for receipt, pub_result in zip(expected, result):
                if problem := _problem(receipt, pub_result, is_sampler):
                    raise _mismatch(f"a PUB of result {number} {problem}")
                self._pubs.append((receipt, pub_result))

    @cached_property
    def _places(self) -> dict[int, list[tuple[Receipt, Any, int]]]:
        places = defaultdict(list)
        for receipt, result in self._pubs:
            for position, row in enumerate(receipt.rows.tolist()):
                places[row].append((receipt, result, position))
        return places

    def forwarded(self, row: int) -> Any:
        return self._places[row][0][1]

    def read_qubits(self, row: int) -> np.ndarray | None:
        return self._places[row][0][0].read_qubits

    def shots(self, row: int, register: str = REGISTER) -> list[BitArray]:
        """The bits of each of a row's runs."""
        return [
            result.data[register][position] if receipt.shape else result.data[register]
            for receipt, result, position in self._places[row]
        ]

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pubs = [(receipt, result) for receipt, result in self._pubs if receipt.tag is not None]
        starts = np.zeros(max(receipt.rows.max() for receipt, _ in pubs) + 1, dtype=int)
        values, errors, offset = [], [], 0
        for receipt, result in pubs:
            starts[receipt.rows] = offset + receipt.shape[-1] * np.arange(len(receipt.rows))
            found, stds = _finite_estimates(receipt, result)
            # Some estimators report no error for the noise they add, or miss covariances. The
            # precision bounds the error of our observables, whose coefficients sum to 1.
            asked = receipt.setting or result.metadata.get("target_precision") or 0.0
            values.append(found)
            errors.append(np.fmax(stds, asked))
            offset += len(found)
        return starts, np.concatenate(values), np.concatenate(errors)

    def estimates(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and bounds on their standard errors, for ``columns[k]`` of ``rows[k]``."""
        starts, values, errors = self._estimates
        index = starts[rows, None] + columns
        return values[index], errors[index]


def _problem(receipt: Receipt, result: Any, is_sampler: bool) -> str | None:
    data = getattr(result, "data", None)
    if data is None or not hasattr(result, "metadata"):
        return "is no PubResult"
    echoed = (result.metadata.get("circuit_metadata") or {}).get(TAG)
    if echoed is not None and receipt.tag is not None and echoed != receipt.tag:
        return f"belongs to {echoed} (plan/job/PUB), not to {receipt.tag}"
    field = REGISTER if is_sampler else "evs"
    if is_sampler and receipt.tag is None:
        return None if list(data.shape) == receipt.shape else f"has shape {data.shape}"
    if field not in data:
        return f"has no {field!r}"
    shape = data[field].shape if is_sampler else np.shape(data[field])
    if list(shape) != receipt.shape:
        return f"has shape {shape}, not {tuple(receipt.shape)}"
    if is_sampler and data[field].num_shots < (receipt.setting or 0):
        return f"has {data[field].num_shots} shots, not {receipt.setting}"
    return None


def _mismatch(problem: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"The results do not match the plan: {problem}. Pass the result of every job, in the "
        "order of plan.jobs and plan.job_ids."
    )


def _finite_estimates(receipt: Receipt, result: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where Runtime's extrapolation has failed, a straight line through its points replaces it."""
    data = result.data
    evs = np.array(data.evs).real.ravel()
    stds = np.array(getattr(data, "stds", 0 * evs), dtype=float).ravel()
    if (factors := receipt.noise_factors) and "stds_noise_factors" in data:
        line = np.linalg.pinv(np.vander(factors, 2))[-1]
        points = np.reshape(data.evs_noise_factors, (len(evs), -1))
        errors = np.fmax(
            np.reshape(data.stds_noise_factors, points.shape),
            receipt.setting or 0,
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


def check_trace(trace: np.ndarray | float) -> None:
    if not np.min(trace) > 0:
        raise KrausSeriesError(
            "The measured trace is not positive, so nothing can be renormalized. Ask for more "
            "precision, or use mitigate=False."
        )
