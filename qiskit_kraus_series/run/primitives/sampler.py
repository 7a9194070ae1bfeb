"""The drop-in Sampler."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from ...exceptions import InputError
from ...planning.planner import Planner
from ...planning.pubs.samples import SamplerInput
from ...results.lookup import Results
from ...results.plan import KrausSeriesPlan
from ..execution.job import KrausSeriesJob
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
        call = self._begin_call()
        inputs = [SamplerInput.read(pub, shots, call.target) for pub in pubs]
        planner = call.planner(inputs)
        return call.start(planner, top_up=partial(_top_up, planner, inputs))

    def plan(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesPlan:
        """What :meth:`run` would send to the sampler at first, without sending anything."""
        call = self._begin_call(portable=True)
        inputs = [SamplerInput.read(pub, shots, call.target) for pub in pubs]
        return call.checked(call.planner(inputs).plan())


def _top_up(
    planner: Planner, inputs: list[SamplerInput], plan: KrausSeriesPlan, inner: list[Any]
) -> Planner:
    """The planner of the shots that the filter has taken from a plan."""
    record = plan._record
    results = Results(record.submitted, inner, is_sampler=True)
    pubs = [pub.topped_up(earlier, results) for pub, earlier in zip(inputs, record.pub_records)]
    return planner.followed_by(pubs, plan)
