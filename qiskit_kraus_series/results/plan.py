"""The public plan: a run's circuits and price before anything is paid for, and their recipe."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult

from ..exceptions import InputError, KrausSeriesError
from . import storage
from .lookup import could_give
from .reconstruction import reconstruct
from .records import CircuitSize, PlanRecord, Pub, SubmittedPub
from .variants import Variant


class KrausSeriesPlan:
    """What a run would send to the wrapped primitive, and how its results are recombined.

    Made by :meth:`.KrausSeriesEstimator.plan` or :meth:`load`. Printed, it shows the route, the
    size, the price and the errors: see :ref:`price`.

    Attributes:
        job_ids: For each job, its id, or ``None`` before it is submitted. Fill it in if you
            submit the jobs yourself; it is saved with the plan.

    Examples:
        Plan the decay of an excited qubit, run the jobs yourself, and recombine their results.

        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorEstimator
        >>> import qiskit_kraus_series as ks
        >>> decay = ks.LindbladSystem([[0, 0], [0, 1]], [[[0, 1], [0, 0]]])
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(ks.LindbladEvolution(decay, 1.0), [0])
        >>> primitive = StatevectorEstimator()
        >>> plan = ks.KrausSeriesEstimator(primitive).plan([(circuit, "Z")])
        >>> results = [primitive.run(job).result() for job in plan.jobs]
        >>> round(float(plan.reconstruct(results)[0].data.evs), 3)  # 1 - 2/e
        0.264
    """

    def __init__(self, record: PlanRecord, jobs: Callable[[], list[list[Pub]]]) -> None:
        # The attributes with an underscore are hidden from users, but shared with the planning and
        # execution of this package. Pickles hold their names.
        self._record, self._make_jobs = record, jobs
        self.job_ids: list[str | None] = [None] * len(record.submitted)
        # The jobs whose submission got no reply, each with its tag, or "" if it has none.
        self._unanswered: dict[int, str] = {}
        # For the plan of a job on the default Estimator: what ran in place of these gates.
        self._simulated: KrausSeriesPlan | None = None
        # By tag, how each circuit with sampled jumps is built, which is far smaller to save.
        self._variants: dict[str | None, Variant] = {}

    @cached_property
    def jobs(self) -> list[list[Pub]]:
        """The PUBs of each job. A job has one shot count or precision, within IBM's limits."""
        return self._make_jobs()

    @property
    def num_circuits(self) -> int:
        """The number of bound circuits, before the primitive adds measurement bases or twirls."""
        return self._record.count(self._submitted_pubs)[0]

    @property
    def shots(self) -> int:
        """The total number of shots that will run; 0 if the primitive is exact."""
        return self._record.count(self._submitted_pubs)[1]

    @property
    def num_qubits(self) -> int:
        """The most qubits that a circuit acts on, ancillas included."""
        return max((size.qubits for size in self._sizes), default=0)

    @property
    def two_qubit_gates(self) -> int:
        """The most gates on two or more qubits in a circuit."""
        return max((size.two_qubit_gates for size in self._sizes), default=0)

    @property
    def duration(self) -> float | None:
        """The duration of the longest circuit in seconds, or ``None`` without a device."""
        sizes = [sent.size for sent in self._submitted_pubs]
        return max((own.seconds for own in sizes if own and own.seconds is not None), default=None)

    @property
    def qpu_seconds(self) -> float | None:
        """The QPU time that all jobs will be billed, estimated.

        ``None`` without a device, and if no shots are taken.
        """
        prices = [sent.qpu_seconds for sent in self._submitted_pubs if sent.qpu_seconds]
        return sum(prices) if prices else None

    @property
    def device_error(self) -> float:
        """The bias expected from the target's noise before mitigation. 0 without a device.

        It is that of the worst observable asked, at norm 1; for a Sampler, of the worst bit's Z.
        """
        return self._largest("device_error")

    def _largest(self, error: str) -> float:
        """Return the largest value of this metadata key over the user's PUBs."""
        return max((pub.metadata.get(error, 0.0) for pub in self._record.pub_records), default=0.0)

    def reconstruct(self, results: Sequence[PrimitiveResult]) -> PrimitiveResult:
        """Recombine the wrapped primitive's results into those of the user's PUBs.

        Args:
            results: The result of each job, in the order of :attr:`jobs`.

        Returns:
            One result for each PUB that was planned, as ``run`` would have given it.

        Raises:
            KrausSeriesError: If the results do not belong to this plan, are too noisy for the
                mitigation asked for, or hold too few shots that passed the ancilla filter.
        """
        given = as_result_list(results)
        return reconstruct(self._plan_behind(given)._record, given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan and its job ids to one file. A failure leaves an older file intact.

        Args:
            path: The file to write, a ZIP archive of JSON, NumPy arrays and QPY circuits.

        Raises:
            KrausSeriesError: If :attr:`job_ids` does not hold a string or ``None`` for each job,
                the plan is too large or has a circuit that QPY cannot store, or writing fails.
        """
        if len(self.job_ids) != len(self.jobs) or not all(
            job_id is None or isinstance(job_id, str) for job_id in self.job_ids
        ):
            raise InputError(
                f"job_ids must hold a string or None for each of {len(self.jobs)} job(s)."
            )
        storage.save(path, self._to_stored())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> KrausSeriesPlan:
        """Read a plan written by :meth:`save`, in this release or an earlier one.

        Args:
            path: The file to read.

        Returns:
            The plan, with the job ids that it had when it was saved.

        Raises:
            KrausSeriesError: If the file is unreadable, damaged, too large or of a newer format.
        """
        return cls._from_stored(storage.load(path))

    def _to_stored(self) -> storage.StoredPlan:
        simulated = self._simulated._to_stored() if self._simulated else None
        # Copies, since another thread may be submitting.
        job_ids, unanswered = list(self.job_ids), self._unanswered.copy()
        return storage.StoredPlan(
            self._record, self.jobs.copy, job_ids, unanswered, simulated, self._variants
        )

    @classmethod
    def _from_stored(cls, stored: storage.StoredPlan) -> KrausSeriesPlan:
        plan = cls(stored.record, stored.jobs)
        plan.job_ids = stored.job_ids
        plan._unanswered = stored.unanswered
        plan._variants = stored.variants
        if stored.simulated is not None:
            plan._simulated = cls._from_stored(stored.simulated)
        return plan

    def _plan_behind(self, results: list[Any]) -> KrausSeriesPlan:
        """Return the plan whose jobs gave these results: this one, or the one simulated for it.

        A result may be ``None``, for a job that is still to run.
        """
        simulated = self._simulated
        if simulated is None or not could_give(simulated._record, results):
            return self
        if could_give(self._record, results) and not _read_alike(self, simulated, results):
            raise KrausSeriesError(
                "The results could be job.inner_results or those of plan.jobs, which are read "
                "differently. Keep the metadata of each PubResult, which tells them apart."
            )
        return simulated

    @property
    def _holds_jobs(self) -> bool:
        """Whether the circuits have been built, so that reading ``jobs`` plans nothing again."""
        return "jobs" in vars(self)

    @property
    def _submitted_pubs(self) -> list[SubmittedPub]:
        return [sent for job in self._record.submitted for sent in job]

    @cached_property
    def _sizes(self) -> list[CircuitSize]:
        """The size of each submitted circuit, measured now if planning did not record it."""
        return [
            sent.size or _size_of(self.jobs[job][place].circuit)
            for job, submitted in enumerate(self._record.submitted)
            for place, sent in enumerate(submitted)
        ]

    def __getstate__(self) -> dict[str, Any]:
        names = ("_record", "_make_jobs", "job_ids", "_unanswered", "_simulated", "_variants")
        state = {name: getattr(self, name) for name in names}
        if not isinstance(self._make_jobs, storage.SavedJobs):
            # Store the circuits, and not the planner that would make them.
            state["_make_jobs"] = self.jobs.copy
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack these attributes.
        self._unanswered = {}
        self._simulated = None
        self._variants = {}
        vars(self).update(state)

    def __repr__(self) -> str:
        pubs = self._record.pub_records
        routes = dict.fromkeys(pub.metadata["route"] for pub in pubs if "route" in pub.metadata)
        depth = max((size.depth for size in self._sizes), default=0)
        rows = {"route": "\n".join(routes)} if routes else {}
        rows |= {
            "jobs": f"{len(self._record.submitted):,}",
            "circuits": f"{self.num_circuits:,}",
            "shots": f"{self.shots:,}",
            "qubits": f"at most {self.num_qubits} per circuit",
            "two-qubit gates": f"at most {self.two_qubit_gates:,} per circuit",
            "depth": f"at most {depth:,}",
        }
        if self.duration is not None:
            rows["duration"] = f"at most {_in_units(self.duration)} per circuit"
        if self.qpu_seconds is not None:
            rows["QPU time"] = f"about {_in_units(self.qpu_seconds)}"
        rows["truncation error"] = f"{self._largest('truncation_error'):.2g}"
        if steps := self._largest("step_error"):
            rows["step error"] = f"about {steps:.2g}"
        if baths := self._largest("bath_error"):
            rows["bath error"] = f"about {baths:.2g}"
        if self.device_error:
            rows["device error"] = f"about {self.device_error:.2g}, before mitigation"
        lines = [f"KrausSeriesPlan for {len(pubs)} PUB(s)"]
        for name, value in rows.items():
            wrapped = [line for text in value.splitlines() for line in textwrap.wrap(text, 60)]
            lines.append(f"  {name:<18}" + ("\n" + 20 * " ").join(wrapped))
        return "\n".join(lines)


def _in_units(seconds: float) -> str:
    """Format a duration in a unit that suits its size."""
    for unit, size, start in (("h", 3600, 7200), ("min", 60, 120), ("s", 1, 1), ("ms", 1e-3, 1e-3)):
        if seconds >= start:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds * 1e6:.1f} µs"


def _size_of(circuit: QuantumCircuit) -> CircuitSize:
    return CircuitSize(active_qubits(circuit), _two_qubit_gates(circuit), circuit.depth(), None)


def _read_alike(first: KrausSeriesPlan, second: KrausSeriesPlan, results: list[Any]) -> bool:
    """Return whether two plans of an Estimator reconstruct the same values from these results."""
    if any(result is None for result in results):
        finished = [index for index, result in enumerate(results) if result is not None]
        # PUBs without a tag were forwarded, which is the same in every plan.
        return all(
            sent.tag is None
            for plan in (first, second)
            for index in finished
            for sent in plan._record.submitted[index]
        )
    pairs = zip(reconstruct(first._record, results), reconstruct(second._record, results))
    return all(np.allclose(one.data.evs, other.data.evs, 1e-9, 1e-12) for one, other in pairs)


def as_result_list(results: Any) -> list[Any]:
    """Return the results of a plan's jobs as a list, also if a single one was given bare."""
    return [results] if isinstance(results, PrimitiveResult) else list(results)


def active_qubits(circuit: QuantumCircuit) -> int:
    """Return the number of qubits on which anything but a barrier or a delay acts."""
    acting = (item for item in circuit.data if item.name not in ("barrier", "delay"))
    return len({qubit for item in acting for qubit in item.qubits})


def _two_qubit_gates(circuit: QuantumCircuit) -> int:
    """Count the gates on two or more qubits, including those in every branch of control flow."""
    flows = [item.operation for item in circuit.data if item.is_control_flow()]
    inside = sum(_two_qubit_gates(block) for op in flows for block in op.blocks)
    return circuit.num_nonlocal_gates() - sum(op.num_qubits > 1 for op in flows) + inside
