"""What a job is asked to do, and where its PUBs come from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol

from ..results.plan import KrausSeriesPlan
from ..results.records import Pub
from .adapters import Adapter, LocalAdapter


class Source(Protocol):
    """Where a job's PUBs come from, as from a ``Planner``."""

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan | None]]: ...

    def plan(self) -> KrausSeriesPlan: ...


@dataclass(frozen=True)
class Finished:
    """The source of a plan that is already whole."""

    whole: KrausSeriesPlan

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan]]:
        yield self.whole.jobs, self.whole

    def plan(self) -> KrausSeriesPlan:
        return self.whole


@dataclass(frozen=True)
class Run:
    """The primitive to run on, the PUBs to run, and the user's options.

    Attributes:
        top_up: Plans more when too few of a Sampler's shots passed the filter.
        insist: True if the user has asked for jobs that may exist already.
        shown: Makes the plan in gates that the user is shown, where ``source`` plans for the
            default Estimator alone.
    """

    adapter: Adapter
    source: Source
    executor: Executor | None
    progress: bool | None
    top_up: Callable[[KrausSeriesPlan, list[Any]], Source] | None = None
    insist: bool = False
    shown: Callable[[], KrausSeriesPlan] | None = None

    @property
    def is_local(self) -> bool:
        """Whether its work can be stopped and repeated at no price."""
        return isinstance(self.adapter, LocalAdapter) or self.executor is not None
