"""The adapter for the primitives of qiskit-ibm-runtime, and the options that it sets for a job.

Options are set on a copy, and never override a choice of the user's.
"""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

from ....device.target.description import TargetDescription
from ....planning.packing.pricing import shots_for
from ....results.plan import KrausSeriesPlan
from ....results.records import TAG, Pub
from .backend import BackendAdapter
from .base import numeric_option, with_own_options
from .runtime_checks import check_plan, is_client_side

_DEFAULT_SHOTS = 4096
"""The shots that Runtime takes if neither the PUB nor the options name any."""
_MOST_TAGS = 8
"""The service's limit on the tags of one job. The client does not check it."""


class RuntimeAdapter(BackendAdapter):
    """An adapter for Runtime's Estimator and Sampler.

    Options that are not set follow from the Estimator's resilience level.
    """

    # A job takes one shot count and waits in a queue, so repeating a row is cheaper than a new job.
    max_repeats = 32

    def __init__(self, primitive: Any, mitigate: bool = False) -> None:
        super().__init__(primitive)
        self._mitigate = mitigate
        # In local mode there is no service, or one that lists no jobs.
        self.may_charge = self.can_find = hasattr(self._service(), "jobs")
        options = self.primitive.options
        if mitigate and not self.may_charge:
            _twirl_calibration(options)
        level = 0 if self.is_sampler else numeric_option(options, "resilience_level")
        level = 1 if level is None else level

        def is_on(path: str, from_level: int) -> bool:
            value = numeric_option(options, path)
            return level >= from_level if value is None else bool(value)

        readout = is_on("resilience.measure_mitigation", 1)
        extrapolates = is_on("resilience.zne_mitigation", 2)
        amplifier = options.resilience.zne.amplifier if extrapolates else None
        learns = amplifier == "pea" or is_on("resilience.pec_mitigation", 3)
        twirled = (
            readout
            or learns
            or is_on("twirling.enable_measure", 1)
            or is_on("twirling.enable_gates", 2)
        )
        randomizations = numeric_option(options, "twirling.num_randomizations") or 0
        shots_each = numeric_option(options, "twirling.shots_per_randomization") or 0
        factors = options.resilience.zne.noise_factors if extrapolates else ()
        if not isinstance(factors, (list, tuple)):
            is_finer = amplifier == "pea" and not is_client_side(self.primitive)
            factors = (1, 1.5, 2, 2.5, 3) if is_finer else (1, 3, 5)
        calibration = None
        if readout:
            calibration = (
                numeric_option(options, "resilience.measure_noise_learning.num_randomizations") or 0
            )
        jobs = replace(
            self.target.jobs,
            twirls=(randomizations, shots_each) if twirled else None,
            noise_factors=tuple(factors),
            calibration=calibration,
            rep_delay=numeric_option(options, "execution.rep_delay"),
        )
        instructions = self.target.instructions
        if twirled and not self.is_sampler:
            refusal = "Runtime's Estimator twirls or mitigates readout by default"
            instructions = replace(instructions, mid_circuit_refusal=refusal)
        if not twirled:
            instructions = replace(instructions, extra=self._other_resets())
        self.target = replace(self.target, jobs=jobs, instructions=instructions)

    def check(self, plan: KrausSeriesPlan) -> None:
        check_plan(self.primitive, plan)

    def tag(self, earlier: str) -> str:
        if not self.can_find or len(self._user_tags()) >= _MOST_TAGS:
            return ""
        return earlier or f"kraus-{uuid.uuid4().hex[-15:]}"

    def submit(self, pubs: list[Pub], tag: str = "") -> Any:
        own = with_own_options(self.primitive)
        if tag:
            own.options.environment.job_tags = [*self._user_tags(), tag]
        _fit_twirls(own.options, self.target, pubs)
        if self._mitigate:
            _enable_decoupling(own.options, self.target, pubs)
        return own.run(pubs)

    def find(self, tag: str) -> list[Any]:
        return self._service().jobs(job_tags=[tag])

    def _default_setting(self) -> float | None:
        # The server-side primitives leave their default unset until the job runs.
        unset = _DEFAULT_SHOTS if self.is_sampler else _DEFAULT_SHOTS**-0.5
        return super()._default_setting() or unset

    def _other_resets(self) -> frozenset[str]:
        """Return the device's further reset instructions, such as ``reset_2``.

        A fake backend lists them too, but its simulator refuses them.
        """
        # Importing Runtime takes seconds, but whoever made this primitive has done so.
        from qiskit_ibm_runtime import IBMBackend

        backend = self.target.backend
        if not isinstance(backend, IBMBackend):
            return frozenset()
        return frozenset(name for name in backend.operation_names if name.startswith("reset_"))

    def _user_tags(self) -> list[str]:
        return self.primitive.options.environment.job_tags or []

    def _service(self) -> Any:
        of_backend = getattr(self.primitive.backend(), "service", None)
        return of_backend or getattr(self.primitive.mode, "service", None)


def _fit_twirls(options: Any, target: TargetDescription, pubs: list[Pub]) -> None:
    """Run each row of few shots as one twirl of exactly those shots, as the plan was priced.

    Such rows are many, and each is twirled on its own, so their sum is twirled well.
    """
    first = pubs[0]
    shots = shots_for(target, first.shots if target.is_sampler else first.precision)
    if not target.jobs.is_short(shots):
        return
    options.twirling.num_randomizations = 1
    options.twirling.shots_per_randomization = shots
    if target.jobs.calibration is not None:
        learning = options.resilience.measure_noise_learning
        learning.num_randomizations = target.jobs.calibrating(shots)
    if target.jobs.noise_factors and not _is_chosen(options.resilience.zne, "extrapolator"):
        # A curve through so few shots is biased, and the sum of many rows keeps that bias.
        options.resilience.zne.extrapolator = "linear"


def _twirl_calibration(options: Any) -> None:
    """In local mode, let twirling of gates reach the measurements too.

    Of a circuit with nothing to twirl, local mode runs one randomization and fills the others with
    zeros. Our calibration circuits have no gate to twirl.
    """
    if options.twirling.enable_gates is True and options.twirling.enable_measure is None:
        options.twirling.enable_measure = True


def _enable_decoupling(options: Any, target: TargetDescription, pubs: list[Pub]) -> None:
    """Turn on dynamical decoupling, if Runtime allows it for these circuits of ours."""
    decoupling = options.dynamical_decoupling
    if _is_chosen(decoupling, "enable") or not _can_be_scheduled(target):
        return
    # A PUB without the tag is the user's own, and runs as the primitive would run it.
    if any(TAG not in pub.circuit.metadata or pub.circuit.has_control_flow_op() for pub in pubs):
        return
    decoupling.enable = True
    if not _is_chosen(decoupling, "skip_reset_qubits"):
        # A qubit in 0 has no phase to lose, and pulses would only let it relax.
        decoupling.skip_reset_qubits = True


def _can_be_scheduled(target: TargetDescription) -> bool:
    """Return whether the backend has delays and X gates of known duration, unlike a simulator."""
    if target.backend is None:
        return False
    device = target.backend.target
    if device.dt is None or "delay" not in device or "x" not in device:
        return False
    return all(getattr(properties, "duration", None) for properties in device["x"].values())


def _is_chosen(options: Any, name: str) -> bool:
    """Return whether the user has set this option, if only to its default."""
    if hasattr(options, "model_fields_set"):
        return name in options.model_fields_set
    # The server-side primitives mark an absent option with a sentinel.
    return type(getattr(options, name)).__name__ != "UnsetType"
