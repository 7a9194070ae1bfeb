"""The adapter for a primitive of an unknown kind, whose jobs may cost money."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ....device.target.description import Instructions, JobRules, TargetDescription
from .base import Adapter


class UnknownAdapter(Adapter):
    """An adapter that assumes the least: the primitive may simulate pure states only.

    If the primitive wraps exactly one known primitive, described by ``inner``, it is trusted with
    the resets and measurements that the known one can run.
    """

    def __init__(self, primitive: Any, inner: TargetDescription | None) -> None:
        super().__init__(primitive)
        backend = self._backend()
        instructions = Instructions(
            supports_mid_circuit_measure=self.is_sampler,
            gates_mean_matrices=backend is None,
            takes_boxes="box" in getattr(backend, "operation_names", ()),
        )
        jobs = JobRules()
        if inner and inner.is_sampler == self.is_sampler and _needs_no_adapter(inner.instructions):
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
            default=self._default_setting(),
            instructions=instructions,
            jobs=jobs,
            backend=backend,
        )


def _needs_no_adapter(inner: Instructions) -> bool:
    """Return whether a primitive is right even when it is not called through its own adapter.

    Aer's noisy Estimator is not, as its error bars omit the sampling of quantum trajectories.
    """
    return inner.supports_mid_circuit_measure or inner.needs_superop or inner.follows_noise
