"""From checked PUBs to a plan: whole, or stage by stage as a simulator works it off."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import limits
from ..circuit.dense import count_numbers
from ..circuit.lowering import TRANSPILER_LOCK
from ..device.target.description import TargetDescription
from ..exceptions import KrausSeriesError, TooManyTimes
from ..methods.choice import Choice
from ..model.blocks import Block
from ..results.plan import KrausSeriesPlan
from ..results.records import Pub
from .cache import Cache
from .dilation import choose_dilations
from .packing.draft import Draft
from .pubs.base import Context, PlannedStage, PubInput
from .pubs.device_error import warn_of_noise
from .stages import StageExpander, Stages

# The fewest shots of a circuit that calibrates readout, however coarse the precision. With fewer,
# an error rate of a percent would often show as none.
_LEAST_CALIBRATION_SHOTS = 256


@dataclass(frozen=True, eq=False)
class Planner:
    """Plans the jobs of some PUBs. Asked again, it gives the same jobs.

    Attributes:
        pubs: The checked PUBs.
        mitigate: The Estimator's ``mitigate`` argument.
        target: The primitive that will run the jobs.
        cache: What the primitive keeps between runs.
        seed: The seed of all sampling.
        choices: The routes that a study has already chosen for some blocks.
        base: An earlier plan that these jobs are added to.
        name: The name that tells this plan's jobs from those of another.
    """

    pubs: Sequence[PubInput]
    mitigate: bool | str
    target: TargetDescription
    cache: Cache
    seed: int
    choices: Mapping[Block, Choice] = field(default_factory=dict)
    base: KrausSeriesPlan | None = None
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def plan(self) -> KrausSeriesPlan:
        """Return the plan with all its jobs."""
        jobs, numbers = list(self.base.jobs if self.base else []), 0
        for stage_jobs, plan in self.stages():
            jobs += stage_jobs
            if plan is None:
                numbers += sum(count_numbers(pub) for job in stage_jobs for pub in job)
                _check_size(numbers)
        assert plan is not None
        plan.jobs = jobs
        return plan

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan | None]]:
        """Yield the jobs of each stage, and with the last also the plan.

        A device gets all its jobs at once, so that nothing is paid for before all is planned.
        """
        draft = Draft(self.target, self.name, self.base._record if self.base else None)
        rng = np.random.default_rng(self.seed)
        context = Context(self.mitigate, self.target, self.cache, draft, rng, ruined=[])
        has_yielded = False
        for pub in self.pubs:
            first_row, planned = draft.num_rows, []
            reading = replace(pub.reading, mitigate=self.mitigate)
            for bindings in pub.groups(context):
                stages = Stages(
                    pub.program,
                    bindings,
                    pub.words(bindings),
                    reading=reading,
                    target=self.target,
                    choices=self.choices,
                )
                planned.append(_plan_stage(pub, stages, context))
                while stages.are_left:
                    _check_size(draft.size)
                    if self.target.is_local:
                        has_yielded = True
                        yield draft.pack_jobs(is_last=False), None
                    planned.append(_plan_stage(pub, stages, context))
            if pub is self.pubs[-1]:
                # One calibration serves all the PUBs, and is counted with the last.
                shots = ((each.reading.precision or 1) ** -2 for each in self.pubs)
                draft.calibrate(max(_LEAST_CALIBRATION_SHOTS, *shots))
            with TRANSPILER_LOCK:
                draft.record.pub_records.append(pub.record(planned, first_row, context))
        jobs = draft.pack_jobs(is_last=True)
        warn_of_noise(context)
        yield jobs, self._finished(draft, None if has_yielded else jobs)

    def followed_by(self, pubs: Sequence[PubInput], base: KrausSeriesPlan) -> Planner:
        """Return the planner of further jobs for a plan, with random draws of its own."""
        return replace(self, pubs=pubs, base=base, seed=self.seed + len(base.job_ids))

    def _finished(self, draft: Draft, jobs: list[list[Pub]] | None) -> KrausSeriesPlan:
        """Return the plan of a draft. Jobs that were already yielded are planned anew on demand."""
        plan, base = KrausSeriesPlan(draft.record, self._jobs), self.base
        if jobs is not None and (base is None or base._holds_jobs):
            plan.jobs = (base.jobs if base else []) + jobs
        plan._variants = (base._variants if base else {}) | draft.variants
        if base is not None:
            plan.job_ids[: len(base.job_ids)] = base.job_ids
        return plan

    def _jobs(self) -> list[list[Pub]]:
        return self.plan().jobs


def _plan_stage(pub: PubInput, stages: Stages, context: Context) -> PlannedStage:
    """Plan the next few bindings, or fewer if their tables would be too large."""
    while True:
        bindings = stages.next_bindings()
        try:
            with TRANSPILER_LOCK, context.draft.all_or_nothing():
                expander = StageExpander(stages, bindings, context.cache)
                expansions = choose_dilations(expander, expander.expansions())
                slots = expander.slots({place: own.built for place, own in expansions.items()})
                planned = pub.request_runs(bindings, slots, context)
        except TooManyTimes:
            if len(bindings) == 1:
                raise
            stages.shrink()
        else:
            stages.advance()
            return planned


def _check_size(numbers: int) -> None:
    """Raise if circuits with so many angles cannot be held in memory at once."""
    if numbers > limits.TABLE_ENTRIES:
        raise KrausSeriesError(
            f"The plan's circuits hold at least {numbers:,} angles; the limit for holding them at "
            f"once is {limits.TABLE_ENTRIES:,}. A run on a simulator takes any number of times; "
            "for a device, make several plans."
        )
