"""A primitive of which nothing is known. Its jobs may cost money."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...target.description import Instructions, JobRules, TargetDescription
from .base import Adapter


class UnknownAdapter(Adapter):
    """It may simulate pure states, unless it wraps one primitive that is known to do better."""

    def __init__(self, primitive: Any, inner: TargetDescription | None) -> None:
        super().__init__(primitive)
        backend = self._backend()
        instructions = Instructions(
            supports_mid_circuit_measure=self.is_sampler,
            gates_mean_matrices=backend is None,
            takes_boxes="box" in getattr(backend, "operation_names", ()),
        )
        jobs = JobRules()
        if inner and inner.is_sampler == self.is_sampler and _is_honest_alone(inner.instructions):
            instructions = replace(
                instructions,
                supports_mid_circuit_measure=inner.instructions.supports_mid_circuit_measure,
                follows_resets=inner.instructions.follows_resets,
                max_width_with_resets=inner.instructions.max_width_with_resets,
                needs_superop=inner.instructions.needs_superop,
            )
            jobs = JobRules(max_shots=inner.jobs.max_shots)
        self.target = TargetDescription(
            is_sampler=self.is_sampler,
            default=self._default(),
            instructions=instructions,
            jobs=jobs,
            backend=backend,
        )


def _is_honest_alone(inner: Instructions) -> bool:
    """Noise in Aer's Estimator is only honest through its own adapter."""
    return inner.supports_mid_circuit_measure or inner.needs_superop or inner.follows_noise
