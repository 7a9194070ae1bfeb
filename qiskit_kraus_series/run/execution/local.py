"""Inner jobs that are simulated here or on an executor, one stage while the next is planned.

Each job is cut into *tasks* of consecutive PUBs, between which an interrupt can take effect. The
cut never changes a result, not even under a seed.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import Any, TypeVar

from qiskit.primitives import PrimitiveResult

from ...circuit.dense import CHANNELS, count_numbers
from ...exceptions import KrausSeriesError
from ...results.plan import KrausSeriesPlan
from ...results.records import TAG, Pub
from ..simulator.work import PER_SECOND, Watch, check_work
from .adapters import Adapter, DefaultAdapter
from .inner_jobs import InnerJobs, PlanSource, incomplete_run_error
from .progress import Progress

Item = TypeVar("Item")
TaskKey = tuple[int, int]
"""A job, and the position in it of a task's first PUB."""

_MIN_TASKS = 16
"""A job is cut into about this many tasks for a progress bar or an executor.

Fewer tasks leave cores idle and move the bar in jumps. More pay a simulator's start-up more often.
"""
_MAX_TASK_GATES = 200_000
"""The gates in one task. Larger tasks delay an interrupt; smaller ones add start-up time."""
_WATCHED = PER_SECOND
"""Above this work, a second's worth, a single task gets a thread so that the bar can move."""


class SimulatedJobs(InnerJobs):
    """Inner jobs that are free to repeat, so that the first failure ends the run."""

    def collect(self, source: PlanSource, first: int, bar: Progress) -> None:
        for jobs, plan in _prefetched(source.stages()):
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
        raise incomplete_run_error([self._describe_failures(ids)]) from cause

    def _simulate(self, jobs: dict[int, list[Pub]], bar: Progress) -> None:
        bar.total += sum(map(count_circuits, jobs.values()))
        executor = self.run.executor
        for index, outcome in _run_jobs(self.run.adapter, jobs, executor, self.cancelled, bar):
            if not isinstance(outcome, Exception):
                self._results[index] = outcome
                continue
            self._failures[index] = outcome
            # An executor has been given the other jobs already, so their results are kept.
            if executor is None:
                return


def give_local_ids(plan: KrausSeriesPlan) -> None:
    """Give each job that has no id one that marks it as simulated."""
    plan.job_ids[:] = [name or f"local-{index}" for index, name in enumerate(plan.job_ids)]


def count_circuits(pubs: list[Pub]) -> int:
    """Return the number of circuits in these PUBs once their parameters are bound."""
    return sum(pub.parameter_values.size for pub in pubs)


def _prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Yield the items, computing each in another thread while the one before is in use."""
    with ThreadPoolExecutor(1) as pool:
        item = next(items, None)
        while item is not None:
            following = pool.submit(next, items, None)
            yield item
            item = following.result()


def _run_jobs(
    adapter: Adapter,
    jobs: dict[int, list[Pub]],
    executor: Executor | None,
    stop: Event,
    bar: Progress,
) -> Iterator[tuple[int, PrimitiveResult | Exception]]:
    """Yield each job's index with its result or its exception, until ``stop`` is set."""
    cut_finely = executor is not None or bar.shown
    tasks = {
        index: list(_cut_into_tasks(adapter, pubs, cut_finely)) for index, pubs in jobs.items()
    }
    pubs_at = {(index, start): pubs for index, own in tasks.items() for start, pubs in own}
    work: dict[TaskKey, float] = {}
    if isinstance(adapter, DefaultAdapter):
        work = dict(zip(pubs_at, adapter.work(list(pubs_at.values()))))
        # An executor may have any number of cores, so the limit then holds for each task.
        check_work(sum(work.values()) if executor is None else max(work.values(), default=0))
        bar.expect(sum(work.values()))
    futures: dict[TaskKey, Future[PrimitiveResult]] = {}
    watches: dict[TaskKey, Watch] = {}
    # The work of Trotter steps can be far above its estimate, and only a task in a thread of its
    # own can be cancelled.
    has_trotter_steps = any(_has_trotter_steps(pubs[0]) for pubs in pubs_at.values())
    needs_threads = len(pubs_at) > 1 or sum(work.values()) > _WATCHED or has_trotter_steps
    own_pool = executor is None and adapter.threads > 1 and needs_threads
    if own_pool:
        executor = ThreadPoolExecutor(adapter.threads)

    overruns = dict.fromkeys(work, 0.0)

    def poll() -> None:
        # A refusal ends the run, so it need not wait for the tasks before it.
        for future in futures.values() if own_pool else ():
            if future.done() and isinstance(refusal := future.exception(), KrausSeriesError):
                raise refusal
        # A run that turns out to be long is announced then, if its estimate was too low for that.
        for place, watch in watches.items():
            overrun = work[place] * watch.overrun
            bar.expect(overrun - overruns[place])
            overruns[place] = overrun
        bar.show_part(
            sum(
                count_circuits(pubs_at[place]) * min(watch.done / work[place], 0.99)
                for place, watch in watches.items()
                if work[place]
            )
        )

    try:
        if isinstance(adapter, DefaultAdapter) and isinstance(executor, ThreadPoolExecutor):
            for place, pubs in pubs_at.items():
                watches[place] = Watch(stop)
                futures[place] = executor.submit(adapter.run, pubs, place, watches[place])
        elif executor is not None:
            for place, pubs in pubs_at.items():
                futures[place] = executor.submit(_run, adapter, pubs, place, uuid.uuid4().hex)
        for index, own in tasks.items():
            results: list[Any] = []
            try:
                for start, pubs in own:
                    if not _wait(futures.get((index, start)), stop, poll):
                        return
                    results += (
                        futures[index, start].result()
                        if futures
                        else adapter.run(pubs, (index, start))
                    )
                    watches.pop((index, start), None)
                    bar.update(count_circuits(pubs))
            except Exception as error:
                yield index, error
            else:
                yield index, PrimitiveResult(results, {"version": 2})
    finally:
        for future in futures.values():
            future.cancel()
        for watch in watches.values():
            watch.abandon()
        if own_pool and executor is not None:
            executor.shutdown(wait=False)


def _wait(future: Future[PrimitiveResult] | None, stop: Event, poll: Callable[[], None]) -> bool:
    """Wait for a task, calling ``poll`` meanwhile. Return ``False`` if ``stop`` was set."""
    while future is not None and not future.done() and not stop.is_set():
        with suppress(Exception):
            future.exception(timeout=0.05)
        if not future.done():
            poll()
    return not stop.is_set()


def _run(
    adapter: Adapter, pubs: list[Pub], place: tuple[int, int], attempt: str
) -> PrimitiveResult:
    """Run one task on an executor. ``attempt`` is unique, since Dask caches repeated calls."""
    return adapter.run(pubs, place)


def _cut_into_tasks(
    adapter: Adapter, pubs: list[Pub], cut_finely: bool
) -> Iterator[tuple[int, list[Pub]]]:
    """Yield the position of each task's first PUB in the job, and the task's PUBs."""
    if not adapter.separable or TAG not in pubs[0].circuit.metadata:
        yield 0, pubs
        return
    work = [_gate_count(pub) for pub in pubs]
    most, start, done = min(_MAX_TASK_GATES, sum(work) / (_MIN_TASKS if cut_finely else 1)), 0, 0
    for position, size in enumerate(work):
        if done and done + size > most:
            yield start, pubs[start:position]
            start, done = position, 0
        done += size
    yield start, pubs[start:]


def _has_trotter_steps(pub: Pub) -> bool:
    return CHANNELS in pub.circuit.count_ops()


def _gate_count(pub: Pub) -> int:
    """Estimate the gates that a simulator applies for a PUB. Trotter steps fill a whole task."""
    if _has_trotter_steps(pub):
        return _MAX_TASK_GATES
    # Each row counts as 20 more gates and each PUB as 2000, for the cost of starting them.
    return pub.parameter_values.size * (len(pub.circuit) + 20) + 2000 + count_numbers(pub)
