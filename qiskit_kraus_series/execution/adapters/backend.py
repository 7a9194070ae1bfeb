"""Qiskit's primitives around a backend, which take real shots."""

from __future__ import annotations

import math
from typing import Any

from ...planning.settings import Capabilities
from .base import Adapter, number, with_own_options


class BackendAdapter(Adapter):
    """These read their options in a thread, after ``run`` has returned."""

    repeats = 8

    def __init__(self, primitive: Any) -> None:
        super().__init__(with_own_options(primitive))
        backend = self._backend()
        seeds = ("options.seed_simulator", "options.simulator.seed_simulator")
        self.capabilities = Capabilities(
            is_sampler=self.is_sampler,
            default=self._default(),
            backend=backend,
            independent=number(primitive, *seeds) is None and number(backend, *seeds) is None,
            repeats=self.repeats if self.is_sampler else 1,
            resets=True,
            reuse=math.inf,
            measures=True,
            matrices=False,
            boxes="box" in getattr(backend, "operation_names", ()),
        )
