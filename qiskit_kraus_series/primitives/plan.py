"""The PUBs of a run before anything is paid for, and the way from their results to the user's."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult

from ..exceptions import InputError
from . import storage
from .readout import calibrate
from .recipes import Contents
from .requests import Pub
from .results import Receipt, Results


class KrausSeriesPlan:
    """What a run would send to the wrapped primitive, and how its results are recombined.

    Made by :meth:`.KrausSeriesEstimator.plan` or :meth:`load`. Printed, it is the dry run.

    .. code-block:: python

        plan = estimator.plan(pubs, precision=0.01)
        results = [primitive.run(job).result() for job in plan.jobs]
        result = plan.reconstruct(results)

    Attributes:
        job_ids: For each job, its id, or ``None`` before it is submitted. Fill it in if you
            submit the jobs yourself; it is saved with the plan.
    """

    def __init__(self, contents: Contents, jobs: Callable[[], list[list[Pub]]]) -> None:
        self._contents, self._make_jobs = contents, jobs
        self.job_ids: list[str | None] = [None] * len(contents.receipts)

    @cached_property
    def jobs(self) -> list[list[Pub]]:
        """The PUBs of each job: equal shots or precision, within IBM's job limits."""
        return self._make_jobs()

    @property
    def num_circuits(self) -> int:
        """Circuits after binding their parameters. An Estimator may add measurement bases."""
        return self._count(self._receipts)[0]

    @property
    def shots(self) -> int:
        """All shots; for an Estimator, 1/precision² per circuit, and none if it is exact."""
        return self._count(self._receipts)[1]

    @property
    def num_qubits(self) -> int:
        """The most qubits that a circuit acts on, ancillas included."""
        return max((sizes[0] for sizes in self._sizes), default=0)

    @property
    def two_qubit_gates(self) -> int:
        """The most gates on two or more qubits in a circuit."""
        return max((sizes[1] for sizes in self._sizes), default=0)

    def reconstruct(self, results: Sequence[PrimitiveResult]) -> PrimitiveResult:
        """The result of the user's PUBs, from the result of each job in order."""
        contents = self._contents
        checked = Results(contents.receipts, as_result_list(results), contents.is_sampler)
        readout = calibrate(checked, contents.calibration)
        receipts, pub_results = self._receipts, []
        starts = np.array([receipt.rows[0] for receipt in receipts])
        for order in contents.orders:
            spans = (np.flatnonzero((a <= starts) & (starts < b)) for a, b in order.rows)
            own = [receipts[n] for span in spans for n in span]
            metadata = dict(zip(("num_circuits", "shots"), self._count(own)))
            pub_results.append(order.recipe.result(checked, readout, metadata | order.metadata))
        return PrimitiveResult(pub_results, metadata={"version": 2})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan, its job ids included, to one file, atomically."""
        if len(self.job_ids) != len(self.jobs) or not all(
            job_id is None or isinstance(job_id, str) for job_id in self.job_ids
        ):
            raise InputError(
                f"job_ids must hold a string or None for each of {len(self.jobs)} job(s)."
            )
        storage.save(path, self._contents, self.jobs, list(self.job_ids))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> KrausSeriesPlan:
        """Read a plan written by :meth:`save`, in this release or an earlier one."""
        contents, jobs, job_ids = storage.load(path)
        plan = cls(contents, jobs)
        plan.job_ids = job_ids
        return plan

    @property
    def _receipts(self) -> list[Receipt]:
        return [receipt for job in self._contents.receipts for receipt in job]

    @cached_property
    def _sizes(self) -> list[tuple[int, int]]:
        return [_size(pub.circuit) for job in self.jobs for pub in job]

    def _count(self, receipts: list[Receipt]) -> tuple[int, int]:
        circuits = shots = 0
        for receipt in receipts:
            setting = receipt.setting or 0
            circuits += len(receipt.rows)
            if setting:
                each = setting if self._contents.is_sampler else math.ceil(setting**-2)
                shots += len(receipt.rows) * int(each)
        return circuits, shots

    def __repr__(self) -> str:
        errors = [order.metadata["truncation_error"] for order in self._contents.orders]
        rows = {
            "jobs": f"{len(self.jobs):,}",
            "circuits": f"{self.num_circuits:,}",
            "shots": f"{self.shots:,}",
            "qubits": f"at most {self.num_qubits} per circuit",
            "two-qubit gates": f"at most {self.two_qubit_gates:,} per circuit",
            "truncation error": f"{np.max(errors, initial=0):.2g}",
        }
        title = f"KrausSeriesPlan for {len(errors)} PUB(s)"
        return "\n".join([title, *(f"  {name:<18}{value}" for name, value in rows.items())])


def as_result_list(results: Any) -> list[Any]:
    return [results] if isinstance(results, PrimitiveResult) else list(results)


def _size(circuit: QuantumCircuit) -> tuple[int, int]:
    acting = (item for item in circuit.data if item.name not in ("barrier", "delay"))
    return len({qubit for item in acting for qubit in item.qubits}), circuit.num_nonlocal_gates()
