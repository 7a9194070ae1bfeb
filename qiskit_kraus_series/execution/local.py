"""Inner jobs that run here or on an executor, stage by stage while the next is planned."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import Any, TypeVar

from qiskit.primitives import PrimitiveResult

from ..circuit.dense import CHANNELS, count_numbers
from ..exceptions import KrausSeriesError
from ..results.plan import KrausSeriesPlan
from ..results.records import TAG, Pub
from ..simulator.work import PER_SECOND, Watch, check_work
from .adapters import Adapter, DefaultAdapter
from .inner_jobs import InnerJobs, Source, incomplete
from .progress import Progress

Item = TypeVar("Item")
Place = tuple[int, int]
"""A job, and the position in it of a task's first PUB."""

_TASKS = 16
_TASK_GATES = 200_000
_WATCHED = PER_SECOND
"""From this work on, even a single task gets a thread, so that this one can move the bar."""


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


def count_circuits(pubs: list[Pub]) -> int:
    return sum(pub.parameter_values.size for pub in pubs)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each made on another core while the one before is worked off."""
    with ThreadPoolExecutor(1) as pool:
        item = next(items, None)
        while item is not None:
            following = pool.submit(next, items, None)
            yield item
            item = following.result()


def run_jobs(
    adapter: Adapter,
    jobs: dict[int, list[Pub]],
    executor: Executor | None,
    stop: Event,
    bar: Progress,
) -> Iterator[tuple[int, PrimitiveResult | Exception]]:
    """Each job's result or failure, until ``stop`` is set. How jobs are cut changes no bit."""
    fine = executor is not None or bar.shown
    tasks = {index: list(_tasks(adapter, pubs, fine)) for index, pubs in jobs.items()}
    pubs_at = {(index, start): pubs for index, own in tasks.items() for start, pubs in own}
    work: dict[Place, float] = {}
    if isinstance(adapter, DefaultAdapter):
        work = dict(zip(pubs_at, adapter.work(list(pubs_at.values()))))
        # An executor may have any number of cores.
        check_work(sum(work.values()) if executor is None else max(work.values(), default=0))
        bar.expect(sum(work.values()))
    futures: dict[Place, Future[PrimitiveResult]] = {}
    watches: dict[Place, Watch] = {}
    # The estimate for steps can be far too low, and only a watched task can be cancelled.
    has_steps = any(_has_steps(pubs[0]) for pubs in pubs_at.values())
    busy = len(pubs_at) > 1 or sum(work.values()) > _WATCHED or has_steps
    own_pool = executor is None and adapter.threads > 1 and busy
    if own_pool:
        executor = ThreadPoolExecutor(adapter.threads)

    overruns = dict.fromkeys(work, 0.0)

    def look_at_running() -> None:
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
        for place, pubs in pubs_at.items():
            if executor is None:
                break
            if isinstance(adapter, DefaultAdapter) and isinstance(executor, ThreadPoolExecutor):
                watches[place] = Watch(stop)
                futures[place] = executor.submit(adapter.run, pubs, place, watches[place])
            else:
                futures[place] = executor.submit(_run, adapter, pubs, place, uuid.uuid4().hex)
        for index, own in tasks.items():
            results: list[Any] = []
            try:
                for start, pubs in own:
                    if not _wait(futures.get((index, start)), stop, look_at_running):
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


def _wait(future: Future[PrimitiveResult] | None, stop: Event, show: Callable[[], None]) -> bool:
    while future is not None and not future.done() and not stop.is_set():
        with suppress(Exception):
            future.exception(timeout=0.05)
        if not future.done():
            show()
    return not stop.is_set()


def _run(
    adapter: Adapter, pubs: list[Pub], place: tuple[int, int], attempt: str
) -> PrimitiveResult:
    """Dask remembers the outcome of a call that it has seen; ``attempt`` makes each one new."""
    return adapter.run(pubs, place)


def _tasks(adapter: Adapter, pubs: list[Pub], fine: bool) -> Iterator[tuple[int, list[Pub]]]:
    """Runs of PUBs, each with the position of its first."""
    if not adapter.separable or TAG not in pubs[0].circuit.metadata:
        yield 0, pubs
        return
    work = [_size(pub) for pub in pubs]
    most, start, done = min(_TASK_GATES, sum(work) / (_TASKS if fine else 1)), 0, 0
    for position, size in enumerate(work):
        if done and done + size > most:
            yield start, pubs[start:position]
            start, done = position, 0
        done += size
    yield start, pubs[start:]


def _has_steps(pub: Pub) -> bool:
    return CHANNELS in pub.circuit.count_ops()


def _size(pub: Pub) -> int:
    """About the gates that a simulator is handed. All the steps of a block are one instruction."""
    if _has_steps(pub):
        return _TASK_GATES
    return pub.parameter_values.size * (len(pub.circuit) + 20) + 2000 + count_numbers(pub)
