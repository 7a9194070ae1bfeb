"""A primitive of which nothing is known. Its jobs may cost money."""

from __future__ import annotations

from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from ...planning.settings import Capabilities
from .base import LOCAL_JOB_SHOTS, Adapter, packages_of


class UnknownAdapter(Adapter):
    """It may simulate pure states, unless it is a wrapper around one Sampler that does not."""

    def __init__(self, primitive: Any) -> None:
        super().__init__(primitive)
        held = [
            v
            for v in getattr(primitive, "__dict__", {}).values()
            if isinstance(v, (BaseEstimatorV2, BaseSamplerV2))
        ]
        packages = packages_of(held[0]) if len(held) == 1 else set()
        aer, runtime = "qiskit_aer" in packages, "qiskit_ibm_runtime" in packages
        backend = self._backend()
        self.capabilities = Capabilities(
            is_sampler=self.is_sampler,
            default=self._default(),
            backend=backend,
            job_shots=LOCAL_JOB_SHOTS if aer else Capabilities.job_shots,
            resets=runtime or (aer and self.is_sampler),
            measures=self.is_sampler or runtime,
            matrices=backend is None and not runtime,
            boxes="box" in getattr(backend, "operation_names", ()),
        )
