"""The adapter for ``BackendEstimatorV2`` and ``BackendSamplerV2``, which take real shots."""

from __future__ import annotations

import math
from typing import Any

from ....device.target.description import Instructions, JobRules, TargetDescription
from ....results.plan import KrausSeriesPlan
from .aer import check_width, is_simulated, is_stock
from .base import Adapter, numeric_option, with_own_options


class BackendAdapter(Adapter):
    """An adapter for a primitive on a backend.

    It copies the options, since the primitive reads them in a thread after ``run`` has returned.
    """

    # How often a Sampler's row may run to make up its shots. More repeats let rows of unequal needs
    # share a job, and make that job larger.
    max_repeats = 8

    def __init__(self, primitive: Any) -> None:
        super().__init__(with_own_options(primitive))
        backend = self._backend()
        seeds = ("options.seed_simulator", "options.simulator.seed_simulator")
        is_seeded = (
            numeric_option(primitive, *seeds) is not None
            or numeric_option(backend, *seeds) is not None
        )
        self.target = TargetDescription(
            is_sampler=self.is_sampler,
            default=self._default_setting(),
            has_independent_errors=not is_seeded,
            instructions=Instructions(
                supports_mid_circuit_measure=True,
                follows_resets=True,
                max_width_with_resets=math.inf,
                gates_mean_matrices=False,
                takes_boxes="box" in getattr(backend, "operation_names", ()),
            ),
            jobs=JobRules(max_repeats=self.max_repeats if self.is_sampler else 1),
            backend=backend,
        )

    def check_run(self, plan: KrausSeriesPlan) -> None:
        super().check_run(plan)
        backend = self.target.backend
        if backend is not None and is_simulated(backend) and is_stock(self.primitive):
            overrides = getattr(self.primitive.options, "run_options", None) or {}
            pubs = (pub for job in plan.jobs for pub in job)
            check_width(pubs, self.target, {**backend.options, **overrides})
