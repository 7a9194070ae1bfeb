"""A primitive of which nothing is known. Its jobs may cost money."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...planning.settings import Capabilities
from .base import Adapter


class UnknownAdapter(Adapter):
    """It may simulate pure states, unless it wraps one primitive that is known to do better."""

    def __init__(self, primitive: Any, inner: Capabilities | None) -> None:
        super().__init__(primitive)
        backend = self._backend()
        self.capabilities = Capabilities(
            is_sampler=self.is_sampler,
            default=self._default(),
            backend=backend,
            measures=self.is_sampler,
            matrices=backend is None,
            boxes="box" in getattr(backend, "operation_names", ()),
        )
        # Noise in Aer's Estimator is only honest through its own adapter.
        if (
            inner
            and inner.is_sampler == self.is_sampler
            and (inner.measures or inner.mixed or inner.noise)
        ):
            names = ("resets", "measures", "reuse", "mixed", "job_shots")
            self.capabilities = replace(self.capabilities, **{n: getattr(inner, n) for n in names})
