"""Inner jobs that run here or on an executor, stage by stage while the next is planned."""

from __future__ import annotations

from ...exceptions import KrausSeriesError
from ...results.plan import KrausSeriesPlan
from ...results.records import Pub
from ..local import count_circuits, one_ahead, run_jobs
from ..progress import Progress
from ..run import Source
from .base import InnerJobs, incomplete


class SimulatedJobs(InnerJobs):
    """They cost nothing, so the first failure ends the run."""

    def work_off(self, source: Source, first: int, bar: Progress) -> None:
        for jobs, plan in one_ahead(source.stages()):
            if plan is not None:
                self.plan = plan
                give_local_ids(plan)
                self.planned.set()
            numbered = enumerate(jobs, first)
            self._simulate({n: pubs for n, pubs in numbered if n not in self._results}, bar)
            first += len(jobs)
            if self._failures or self.cancelled.is_set():
                return

    def raise_failures(self) -> None:
        if not self._failures:
            return
        cause = self._failures[min(self._failures)]
        if isinstance(cause, KrausSeriesError):
            raise cause
        ids: dict[int, str | None] = dict.fromkeys(self._failures, "local")
        raise incomplete([self._describe_failures(ids)]) from cause

    def _simulate(self, jobs: dict[int, list[Pub]], bar: Progress) -> None:
        bar.total += sum(map(count_circuits, jobs.values()))
        executor = self.run.executor
        for index, outcome in run_jobs(self.run.adapter, jobs, executor, self.cancelled, bar):
            if not isinstance(outcome, Exception):
                self._results[index] = outcome
                continue
            self._failures[index] = outcome
            # An executor has been given the other jobs already, so their results are kept.
            if executor is None:
                return


def give_local_ids(plan: KrausSeriesPlan) -> None:
    plan.job_ids[:] = [name or f"local-{index}" for index, name in enumerate(plan.job_ids)]
