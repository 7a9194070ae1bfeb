"""The drop-in Sampler."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from ..exceptions import InputError
from ..execution.adapters import Adapter
from ..execution.job import KrausSeriesJob
from ..planning.planner import Planner
from ..planning.pubs.samples import SamplerInput, plan_more, plan_samples
from ..results.plan import KrausSeriesPlan
from .base import Arguments, Wrapper, way_to_wrap


class KrausSeriesSampler(Wrapper, BaseSamplerV2):
    """A Sampler for circuits that hold a :class:`.LindbladEvolution`.

    It returns exactly ``shots`` samples of the evolved state, in random order, in the circuit's
    own registers. That takes about ``shots`` times the total weight of the terms, which the
    metadata reports as ``shots_run``. If noise lets too few pass the filter, more are run.

    Args:
        sampler: Any V2 Sampler. By default Aer's.
        pass_manager: As for :class:`.KrausSeriesEstimator`.
        seed: For drawing terms and shuffling shots, and for the default sampler.
        executor: As for :class:`.KrausSeriesEstimator`.
        progress: As for :class:`.KrausSeriesEstimator`.
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        *,
        pass_manager: PassManager | None = None,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise InputError(
                f"sampler must be a V2 Sampler, not {type(sampler).__name__}. "
                f"{way_to_wrap(sampler)}"
            )
        super().__init__(
            Arguments(
                primitive=sampler,
                is_sampler=True,
                pass_manager=pass_manager,
                seed=seed,
                executor=executor,
                progress=progress,
            )
        )

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesJob:
        """Check the PUBs and return a job. Jobs for a device are submitted by then."""
        adapter = self._adapter(portable=False)
        inputs = self._read(adapter, pubs, shots)
        planner = self._planner(adapter, partial(plan_samples, inputs))

        def top_up(plan: KrausSeriesPlan, results: list[Any]) -> Planner:
            fill = partial(plan_more, inputs, plan._record, results)
            return replace(planner, fill=fill, base=plan, seed=planner.seed + len(results))

        return self._start(adapter, planner, top_up)

    def plan(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesPlan:
        """What :meth:`run` would send to the sampler at first, without sending anything."""
        adapter = self._adapter(portable=True)
        inputs = self._read(adapter, pubs, shots)
        return self._checked_plan(adapter, self._planner(adapter, partial(plan_samples, inputs)))

    def _read(self, adapter: Adapter, pubs: Iterable[Any], shots: int | None) -> list[SamplerInput]:
        manager = self._arguments.pass_manager
        return [SamplerInput.read(pub, shots, adapter.capabilities, manager) for pub in pubs]
