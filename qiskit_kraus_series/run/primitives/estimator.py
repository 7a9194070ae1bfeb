"""The drop-in Estimator."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.transpiler import PassManager

from ...device.target.default import DEFAULT_ESTIMATOR, PORTABLE_ESTIMATOR
from ...device.target.description import TargetDescription
from ...exceptions import InputError, KrausSeriesError
from ...gradients.pubs import gradient_input
from ...model.numbers import read_choice, read_real
from ...model.varying.points import Points
from ...planning.planner import Planner
from ...planning.pubs.expectations import EstimatorInput
from ...results.plan import KrausSeriesPlan
from ...synthesis.noise_estimate import is_noisy
from ...synthesis.request import ChannelReading, Request
from ..execution.adapters import Adapter
from ..execution.job import KrausSeriesJob
from .base import Arguments, Wrapper, way_to_wrap


class KrausSeriesEstimator(Wrapper, BaseEstimatorV2):
    """An Estimator for circuits that hold a :class:`.LindbladEvolution`.

    PUB forms, broadcasting and result shapes are Qiskit's. Circuits and observables are given on
    logical qubits. ``precision`` is the standard error for an observable of norm 1; without it,
    the wrapped primitive's default takes that role.

    Each result's metadata holds ``num_circuits``, ``shots``, ``method``, ``route``, and
    ``truncation_error``: a bound on the bias, for an observable of norm 1, from all that was left
    out. It is not part of ``stds``, and nor are ``step_error``, ``integration_error`` and
    ``device_error``, which estimate the bias from steps, from integrating a drive, and from the
    device's noise before mitigation. ``simulation_error`` estimates that of the default
    Estimator, where it cannot be exact, and ``bath_error`` that of baths with memory.

    Args:
        primitive: Any V2 Estimator or Sampler. By default a simulator, which is exact where it
            can hold a light cone, and else :ref:`propagates Pauli strings <propagation>`.
        pass_manager: Run once on each term's circuit; the layout is applied inside. If the
            primitive shows a backend with a coupling map, the default is Qiskit's preset for it.
        mitigate: With a Sampler: correct readout, discard outcomes that a term cannot give, and
            restore the trace to 1. With an Estimator: only the last. On Runtime it turns on
            dynamical decoupling, unless you have set that. ``"zne"`` also extrapolates the noise
            of gates, waits and resets to zero, at four times the shots.
        seed: For sampling terms, and for the default primitive.
        executor: Any ``concurrent.futures.Executor``, to spread local simulation over.
        progress: Whether to show a bar. By default only for long runs on a terminal or in a
            notebook. Elsewhere a run of over a minute warns once.
    """

    def __init__(
        self,
        primitive: BaseEstimatorV2 | BaseSamplerV2 | None = None,
        *,
        pass_manager: PassManager | None = None,
        mitigate: bool | str = False,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if primitive is not None and not isinstance(primitive, (BaseEstimatorV2, BaseSamplerV2)):
            raise InputError(
                f"primitive must be a V2 Estimator or Sampler, not {type(primitive).__name__}. "
                + way_to_wrap(primitive)
            )
        super().__init__(
            Arguments(
                primitive=primitive,
                is_sampler=False,
                pass_manager=pass_manager,
                seed=seed,
                executor=executor,
                progress=progress,
                mitigate=read_choice(mitigate, "mitigate", ("zne",))
                if isinstance(mitigate, str)
                else bool(mitigate),
            )
        )

    @property
    def default_precision(self) -> float | None:
        """The precision used when none is given, if the wrapped primitive shows it."""
        return self._adapter(portable=True).target.precision

    def _target(self) -> TargetDescription:
        """That of a run."""
        return self._describe(self._adapter(portable=False))

    def _request(self, precision: Any, start: float, duration: float) -> Request:
        """About what a run will ask of each block, for choices that come before its circuit."""
        target = self._target()
        precision = target.precision if precision is None else read_real(precision, "precision")
        reading = ChannelReading(precision=precision or 0.0, mitigate=self._arguments.mitigate)
        request = Request(target=target, reading=reading)
        if not is_noisy(request):
            return Request(target=target)
        return replace(request, points=Points(np.array([[start, duration]])))

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesJob:
        """Check the PUBs and return a job. Jobs for a device are submitted by then."""
        adapter = self._adapter(portable=False)
        target = self._describe(adapter)
        inputs = [EstimatorInput.read(pub, precision, target) for pub in pubs]
        return self._run(inputs, adapter, target)

    def gradient(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesJob:
        """As :meth:`run`, but ``evs`` and ``stds`` gain a last axis over ``circuit.parameters``.

        A parameter may stand in gate angles, times, starts, rates and coefficients, in any number
        of them. Each derivative is a signed sum of circuits at shifted values; at a time or a rate
        of 0 it is taken from above. ``precision`` is the standard error of each derivative, in its
        own units, for an observable of norm 1. ``truncation_error`` includes the bias of the rule.
        See :doc:`/how_to/gradients`.
        """
        adapter = self._adapter(portable=False)
        target = self._describe(adapter)
        inputs = [EstimatorInput.read(pub, precision, target) for pub in pubs]
        return self._run([gradient_input(plain, target) for plain in inputs], adapter, target)

    def _run(
        self, inputs: list[EstimatorInput], adapter: Adapter, target: TargetDescription
    ) -> KrausSeriesJob:
        planner = self._planner(inputs, target)
        shown = partial(_plan_in_gates, planner, inputs) if target == DEFAULT_ESTIMATOR else None
        return self._start(adapter, planner, shown=shown)

    def plan(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesPlan:
        """What :meth:`run` would send to the primitive, without sending anything.

        For the default primitive the plan is in gates and Pauli strings, whereas its run keeps
        dense factors and projectors whole.
        """
        adapter = self._adapter(portable=True)
        target = self._describe(adapter)
        inputs = [EstimatorInput.read(pub, precision, target) for pub in pubs]
        plan = self._planner(inputs, target).plan()
        adapter.check(plan)
        return plan

    def _plan_of_run(self, pubs: list[Any], precision: float | None) -> KrausSeriesPlan:
        """What the job of such a run would have as its plan."""
        try:
            return self.plan(pubs, precision=precision)
        except KrausSeriesError:
            if self._target() != DEFAULT_ESTIMATOR:
                raise
        # The default Estimator runs larger blocks than can be written in gates.
        inputs = [EstimatorInput.read(pub, precision, DEFAULT_ESTIMATOR) for pub in pubs]
        return self._planner(inputs, DEFAULT_ESTIMATOR).plan()


def _plan_in_gates(planner: Planner, inputs: list[EstimatorInput]) -> KrausSeriesPlan:
    """What ``plan`` gives for a run's PUBs. It draws nothing from the user's generator."""
    pubs = [pub.read_again(PORTABLE_ESTIMATOR) for pub in inputs]
    return Planner(pubs, planner.mitigate, PORTABLE_ESTIMATOR, planner.cache, planner.seed).plan()
