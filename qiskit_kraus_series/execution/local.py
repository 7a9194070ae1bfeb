"""Working off jobs here or on an executor, in tasks that an interrupt can come between."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import Any, TypeVar

from qiskit.primitives import PrimitiveResult

from ..planning.planner import count_numbers
from ..results.records import TAG, Pub
from .adapters import Adapter

Item = TypeVar("Item")

_TASKS = 16
_TASK_GATES = 200_000
_QUIET_SECONDS = 2


def progress_bar(progress: bool | None) -> Any:
    from tqdm import tqdm

    shown = progress
    if progress is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if shown and "ipywidgets" in sys.modules:
        from tqdm.auto import tqdm
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(total=0, desc="Kraus series", unit="circuit", delay=delay, disable=not shown)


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
    adapter: Adapter, jobs: dict[int, list[Pub]], executor: Executor | None, stop: Event, bar: Any
) -> Iterator[tuple[int, PrimitiveResult | Exception]]:
    """Each job's result or failure, until ``stop`` is set. How jobs are cut changes no bit."""
    fine = executor is not None or not bar.disable
    tasks = {index: list(_tasks(adapter, pubs, fine)) for index, pubs in jobs.items()}
    futures: dict[tuple[int, int], Future[PrimitiveResult]] = {}
    own_pool = executor is None and adapter.threads > 1 and sum(map(len, tasks.values())) > 1
    if own_pool:
        executor = ThreadPoolExecutor(adapter.threads)
    try:
        if executor is not None:
            for index, start, pubs in ((n, *task) for n, own in tasks.items() for task in own):
                futures[index, start] = executor.submit(
                    _run, adapter, pubs, (index, start), uuid.uuid4().hex
                )
        for index, own in tasks.items():
            results: list[Any] = []
            try:
                for start, pubs in own:
                    if not _wait(futures.get((index, start)), stop):
                        return
                    results += (
                        futures[index, start].result()
                        if futures
                        else adapter.run(pubs, (index, start))
                    )
                    bar.update(count_circuits(pubs))
            except Exception as error:
                yield index, error
            else:
                yield index, PrimitiveResult(results, {"version": 2})
    finally:
        for future in futures.values():
            future.cancel()
        if own_pool and executor is not None:
            executor.shutdown(wait=False)


def _wait(future: Future[PrimitiveResult] | None, stop: Event) -> bool:
    while future is not None and not future.done() and not stop.is_set():
        with suppress(Exception):
            future.exception(timeout=0.05)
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
    work = [
        pub.parameter_values.size * (len(pub.circuit) + 20) + 2000 + count_numbers(pub)
        for pub in pubs
    ]
    most, start, done = min(_TASK_GATES, sum(work) / (_TASKS if fine else 1)), 0, 0
    for position, size in enumerate(work):
        if done and done + size > most:
            yield start, pubs[start:position]
            start, done = position, 0
        done += size
    yield start, pubs[start:]
