"""The drop-in Estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2, PrimitiveResult
from qiskit.transpiler import PassManager

from ..exceptions import InputError
from .engine import Engine
from .expectations import Question, order_expectations
from .job import KrausSeriesJob
from .plan import KrausSeriesPlan
from .readout import request_calibration
from .recipes import Order
from .requests import Requests
from .runner import Runner


class KrausSeriesEstimator(BaseEstimatorV2):
    """An Estimator for circuits that hold a :class:`.LindbladEvolution`.

    PUB forms, broadcasting and result shapes are Qiskit's. Circuits and observables are given on
    logical qubits. ``precision`` is the standard error for an observable of norm 1; without it,
    the wrapped primitive's default takes that role.

    Each result's metadata holds ``num_circuits``, ``shots``, ``method``, ``route``, and
    ``truncation_error``: a bound on the bias, for an observable of norm 1, from all that was left
    out. It is not part of ``stds``.

    Args:
        primitive: Any V2 Estimator or Sampler. By default an exact Estimator on Aer.
        pass_manager: Run once on each term's circuit; the layout is applied inside. If the
            primitive shows a backend with a coupling map, the default is Qiskit's preset for it.
        mitigate: With a Sampler: correct readout, discard outcomes that a term cannot give, and
            renormalize by the measured trace. With an Estimator: only renormalize.
        seed: For sampling terms, and for the default primitive.
        executor: Any ``concurrent.futures.Executor``, to spread local simulation over.
        progress: Whether to show a bar. By default only for long runs on a terminal or in a
            notebook.
    """

    def __init__(
        self,
        primitive: BaseEstimatorV2 | BaseSamplerV2 | None = None,
        *,
        pass_manager: PassManager | None = None,
        mitigate: bool = False,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if primitive is not None and not isinstance(primitive, (BaseEstimatorV2, BaseSamplerV2)):
            raise InputError(
                f"primitive must be a V2 Estimator or Sampler, not {type(primitive).__name__}. For "
                "a backend, pass Sampler(backend)."
            )
        self._engine = Engine(primitive, False, pass_manager, seed, executor, progress)
        self._mitigate = bool(mitigate)

    @property
    def default_precision(self) -> float | None:
        """The precision used when none is given, if the wrapped primitive shows it."""
        return self._engine.runner().traits.precision

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesJob:
        """Check the PUBs and return a job; planning and running go on in the background."""
        runner = self._engine.runner(runs=True)
        return KrausSeriesJob(runner, self._planner(runner, pubs, precision))

    def plan(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesPlan:
        """What :meth:`run` would send to the primitive, without sending anything."""
        return self._planner(self._engine.runner(), pubs, precision)()

    def submit(
        self, plan: KrausSeriesPlan, results: Iterable[PrimitiveResult | None] | None = None
    ) -> KrausSeriesJob:
        """Run a plan; given ``results``, only the jobs whose result is ``None``."""
        return self._engine.submit(plan, results)

    def _planner(
        self, runner: Runner, pubs: Iterable[Any], precision: float | None
    ) -> Callable[[], KrausSeriesPlan]:
        questions = [Question.read(pub, precision, runner) for pub in pubs]
        return partial(self._engine.plan, runner, partial(self._fill, questions))

    def _fill(
        self, questions: list[Question], requests: Requests
    ) -> tuple[list[Order], list[list[int]]]:
        rng = self._engine.rng()
        orders = [
            order_expectations(q, self._engine, requests, self._mitigate, rng) for q in questions
        ]
        if not (orders and requests.traits.is_sampler):
            return orders, []
        calibration = request_calibration(
            requests, max(max((q.precision or 1) ** -2 for q in questions), 256)
        )
        # One calibration serves all the PUBs, and is counted with the last.
        orders[-1].rows[0][1] = requests.num_rows
        return orders, calibration
