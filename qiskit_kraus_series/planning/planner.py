"""From PUBs that were read to a plan: whole, or stage by stage as a simulator works it off."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..circuit.dense import DILATIONS, STINESPRING
from ..circuit.lowering import TRANSPILER_LOCK
from ..exceptions import KrausSeriesError
from ..results.plan import KrausSeriesPlan
from ..results.records import Pub
from .cache import Cache
from .draft import Draft
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Planner:
    """Planning is pure: asked again, it gives the same jobs.

    ``fill`` writes a draft, and yields between stages. The jobs follow those of ``base``.
    """

    fill: Callable[[Draft], Iterator[None]]
    settings: Settings
    cache: Cache
    seed: int
    base: KrausSeriesPlan | None = None
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan | None]]:
        """The jobs of each stage, and with the last the plan. A device gets all as one stage.

        The plan does not hold the jobs of several stages; it plans them again if it is asked.
        """
        base, staged = self.base, False
        draft = Draft(
            self.settings, self.cache, self.name, self.seed, base._record if base else None
        )
        steps = self.fill(draft)
        while True:
            with TRANSPILER_LOCK:
                if next(steps, True):
                    break
            _check_size(draft.size)
            if self.settings.primitive.local:
                staged = True
                yield draft.deal(last=False), None
        jobs = draft.deal(last=True)
        plan = KrausSeriesPlan(draft.record, self._jobs)
        if not staged and (base is None or base._holds_jobs):
            plan.jobs = (base.jobs if base else []) + jobs
        if base is not None:
            plan.job_ids[: len(base.job_ids)] = base.job_ids
        yield jobs, plan

    def plan(self) -> KrausSeriesPlan:
        """The plan with all its jobs."""
        jobs, size = list(self.base.jobs if self.base else []), 0
        for stage, plan in self.stages():
            jobs += stage
            size += sum(count_numbers(pub) for job in stage for pub in job)
            _check_size(0 if plan else size)
        assert plan is not None
        plan.jobs = jobs
        return plan

    def _jobs(self) -> list[list[Pub]]:
        return self.plan().jobs


def count_numbers(pub: Pub) -> int:
    """The angles of a PUB, and the numbers in its dense factors."""
    tables = (
        value
        for name in (DILATIONS, STINESPRING)
        for item in pub.circuit.get_instructions(name)
        for value in item.params
    )
    return pub.parameter_values.size * pub.circuit.num_parameters + sum(
        2 * t.size for t in tables if isinstance(t, np.ndarray)
    )


def _check_size(numbers: int) -> None:
    if numbers > limits.TABLE_ENTRIES:
        raise KrausSeriesError(
            f"The plan's circuits hold at least {numbers:,} angles; the limit for holding them at "
            f"once is {limits.TABLE_ENTRIES:,}. A run on a simulator takes any number of times; "
            "for a device, make several plans."
        )
