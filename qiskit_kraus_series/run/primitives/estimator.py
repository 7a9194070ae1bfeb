"""The Estimator for circuits with Lindblad evolutions, and the interface that studies use to it."""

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
from ...exceptions import InputError
from ...gradients.pubs import gradient_input
from ...methods.choice import Choice, best_route
from ...methods.refusals import Refusal, attempt
from ...model.blocks import Block
from ...model.numbers import read_choice, read_real
from ...model.varying.points import Points
from ...planning.planner import Planner
from ...planning.pubs.expectations import EstimatorInput
from ...results.plan import KrausSeriesPlan
from ...synthesis.noise_estimate import is_noisy
from ...synthesis.request import ChannelReading, Request
from ..execution.job import KrausSeriesJob
from .base import Arguments, PrimitiveCall, Wrapper, way_to_wrap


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

    Raises:
        InputError: If an argument has the wrong type, or an executor is given with Runtime.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.circuit import Parameter
        >>> from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem
        >>> decay = LindbladSystem(None, [[[0, 1], [0, 0]]])
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(LindbladEvolution(decay, Parameter("t")), [0])
        >>> (result,) = KrausSeriesEstimator().run([(circuit, "Z", [[1.0], [2.0]])]).result()
        >>> result.data.evs.round(4)  # 1 - 2 exp(-t)
        array([0.2642, 0.7293])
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

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesJob:
        """Estimate expectation values.

        Args:
            pubs: Qiskit's Estimator PUBs, each ``(circuit, observables[, values[, precision]])``.
            precision: The standard error for an observable of norm 1, in PUBs that give none.

        Returns:
            The job, with one result for each PUB. Jobs for a device are submitted by then.

        Raises:
            InputError: If a PUB or the precision is malformed.
            KrausSeriesError: If an evolution has no route or passes a limit. On a simulator, the
                job's ``result`` may raise this instead.
        """
        call = self._begin_call()
        return _start(call, _read(pubs, precision, call))

    def gradient(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesJob:
        """Estimate the derivatives of expectation values by the circuit's parameters.

        A parameter may stand in gate angles, times, starts, rates and coefficients, in any number
        of them. Each derivative is a signed sum of circuits at shifted values; at a time or a rate
        of 0 it is taken from above. See :doc:`/how_to/gradients`.

        Args:
            pubs: Estimator PUBs, as for :meth:`run`.
            precision: The standard error of each derivative, in its own units, for an observable
                of norm 1.

        Returns:
            A job as from :meth:`run`, whose ``evs`` and ``stds`` have a further, last axis over
            ``circuit.parameters``. Its ``truncation_error`` includes the bias of the shift rule.

        Raises:
            InputError: If a PUB is malformed, or has no derivative that circuits can give.
            KrausSeriesError: If an evolution has no route or passes a limit.
        """
        call = self._begin_call()
        inputs = _read(pubs, precision, call)
        return _start(call, [gradient_input(plain, call.target) for plain in inputs])

    def plan(self, pubs: Iterable[Any], *, precision: float | None = None) -> KrausSeriesPlan:
        """Work out what :meth:`run` would send to the primitive, without sending anything.

        For the default primitive the plan is in gates and Pauli strings, whereas its run keeps
        dense factors and projectors whole.

        Args:
            pubs: Estimator PUBs, as for :meth:`run`.
            precision: The standard error for an observable of norm 1, in PUBs that give none.

        Returns:
            The plan, which can be inspected, saved, and run by :meth:`submit`.

        Raises:
            InputError: If a PUB or the precision is malformed.
            KrausSeriesError: If an evolution has no route or passes a limit.
        """
        call = self._begin_call(portable=True)
        return call.checked(call.planner(_read(pubs, precision, call)).plan())


_OWN_RUN = KrausSeriesEstimator.run


class EstimatorCall:
    """The Estimator as ``simulate``, ``correlation`` and ``spectrum`` see it, for one call.

    The target is described once, here. A route that a study needs to know before its circuit
    exists is chosen by :meth:`route_of`, and handed on to the planning of the run.

    Args:
        estimator: A :class:`KrausSeriesEstimator`, or a primitive for one to wrap.
    """

    def __init__(self, estimator: BaseEstimatorV2 | BaseSamplerV2 | None) -> None:
        if not isinstance(estimator, KrausSeriesEstimator):
            estimator = KrausSeriesEstimator(estimator)
        self._estimator, self._call = estimator, estimator._begin_call()
        self.target, self.mitigate = self._call.target, self._call.arguments.mitigate

    def read_precision(self, precision: float | None) -> float | None:
        """Return the precision given, checked, or else the primitive's default if it shows one."""
        return self.target.precision if precision is None else read_real(precision, "precision")

    def request_for(self, precision: float | None, start: float, duration: float) -> Request:
        """Return about what the run will ask of each block, for comparing encodings of a system."""
        known = self.read_precision(precision) or 0.0
        reading = ChannelReading(precision=known, mitigate=self.mitigate)
        request = Request(target=self.target, reading=reading)
        if not is_noisy(request):
            return Request(target=self.target)
        return replace(request, points=Points(np.array([[start, duration]])))

    def route_of(self, block: Block, request: Request) -> Choice | Refusal:
        """Choose a block's route, and keep the choice for the run."""
        choice = best_route(block, request, self._call.choices.get(block))
        if isinstance(choice, Choice):
            self._call.choices[block] = choice
        return choice

    def run(self, pubs: Iterable[Any], *, precision: float | None) -> KrausSeriesJob:
        """Check the PUBs and start their job. A subclass's own ``run`` is given the PUBs."""
        if getattr(self._estimator.run, "__func__", None) is not _OWN_RUN:
            return self._estimator.run(pubs, precision=precision)
        return _start(self._call, _read(pubs, precision, self._call))

    def dry_run_plan(self, pubs: list[Any], precision: float | None) -> KrausSeriesPlan:
        """Return the plan that the job of :meth:`run` would show, without running anything."""
        call = self._call
        if self.target == DEFAULT_ESTIMATOR:
            in_gates = attempt(self._estimator.plan, pubs, precision=precision)
            # It runs larger blocks than can be written in gates, and then shows its own plan.
            if not isinstance(in_gates, Refusal):
                return in_gates
        return call.checked(call.planner(_read(pubs, precision, call)).plan())


def _read(
    pubs: Iterable[Any], precision: float | None, call: PrimitiveCall
) -> list[EstimatorInput]:
    return [EstimatorInput.read(pub, precision, call.target) for pub in pubs]


def _start(call: PrimitiveCall, inputs: list[EstimatorInput]) -> KrausSeriesJob:
    """Start a job. The default Estimator's job shows a plan in gates, made only on demand."""
    planner = call.planner(inputs)
    shown = partial(_plan_in_gates, planner, inputs) if call.target == DEFAULT_ESTIMATOR else None
    return call.start(planner, shown=shown)


def _plan_in_gates(planner: Planner, inputs: list[EstimatorInput]) -> KrausSeriesPlan:
    """Return the plan in gates for a run's PUBs, drawing nothing from the user's generator."""
    pubs = [pub.read_again(PORTABLE_ESTIMATOR) for pub in inputs]
    return Planner(pubs, planner.mitigate, PORTABLE_ESTIMATOR, planner.cache, planner.seed).plan()
