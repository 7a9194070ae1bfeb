"""Planning an Estimator PUB: from its observables to light cones, and from their terms to rows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPub, ObservablesArray

from ...device.forecast.bias import Bias
from ...device.target.description import TargetDescription
from ...exceptions import InputError
from ...model.numbers import read_real, without_operators
from ...model.observables import Observable, Word, moved, projectors_of, to_sparse
from ...results.records import Expectations, Forwarded, PubRecord, Stage, bindings_for
from ...results.rows import positions_by_value
from ...signed_sums import SignedSum
from ...synthesis.request import ChannelReading
from ..circuits.cone_groups import split_to_fit_device
from ..measured_frames import measure_in_frames
from ..metadata import describe_stage, merge_metadata
from ..program import Program
from ..selection import Selection, group_cones, select
from ..slots import Cone, Slots
from ..trajectories import draw_in_batches, has_drawn_circuits
from . import device_error
from .base import Context, PlannedStage
from .for_estimator import request_estimates
from .for_sampler import request_shots
from .observables import read_observables, split_observables
from .runs import MeasuredCone, RunRequester
from .sizes import check_precision, check_size
from .weighing import Weighing, WeightedPub

_NOISE_FACTORS = (1, 3)
"""The noise factors of zero-noise extrapolation. Folding gates gives odd factors only."""


@dataclass(frozen=True, eq=False)
class EstimatorInput:
    """A validated Estimator PUB, which the planner uses as a ``PubInput``.

    Attributes:
        pub: The user's PUB.
        program: Its circuit and parameter values.
        observables: Its distinct observables.
        which: The number of the observable at each place of the PUB's array of them.
        precision: The standard error asked for: 0 for exact values, ``None`` if it is unknown.
        weighing: The weights, if the results are weighted sums over the bindings.
        slope_error: For a gradient, the Trotter error that an exact run aims for; else 0.
    """

    pub: EstimatorPub
    program: Program
    observables: list[Observable]
    which: np.ndarray
    precision: float | None
    weighing: Weighing | None = None
    slope_error: float = 0.0

    @classmethod
    def read(
        cls, pub_like: Any, precision: float | None, target: TargetDescription
    ) -> EstimatorInput:
        """Validate a user's PUB, or a weighted one. ``precision`` applies unless it has its own."""
        if isinstance(pub_like, WeightedPub):
            plain = cls.read(pub_like.pub, precision, target)
            weighing = Weighing.read(pub_like, plain.pub, plain.precision, target)
            return replace(plain, weighing=weighing)
        if isinstance(pub_like, EstimatorPub):
            names = ("circuit", "observables", "parameter_values", "precision")
            pub_like = [getattr(pub_like, name) for name in names]
        if not isinstance(pub_like, (tuple, list)) or len(pub_like) < 2:
            raise InputError(
                "A PUB is a tuple (circuit, observables[, parameter_values[, precision]]), and "
                f"pubs a list of them, but one is a {type(pub_like).__name__}."
            )
        circuit, given, *others = pub_like
        without_operators(others[:1], "parameter_values")
        observables, array, which = read_observables(given)
        pub = EstimatorPub.coerce((circuit, array, *others), precision)
        if pub.precision is None:
            precision = target.precision
        else:
            precision = read_real(pub.precision, "precision")
        check_size(pub)
        check_precision(precision, target)
        program = Program.read(pub, target)
        _check_measurements(program, precision, target)
        return cls(pub, program, observables, which, precision)

    def read_again(self, target: TargetDescription) -> EstimatorInput:
        """Return the PUB for another target, from our copies, as the user's may have changed."""
        circuit, shape = self.program.circuit, self.program.shape
        values = self.program.values.reshape(*shape, circuit.num_parameters)
        bindings = bindings_for(circuit, values)
        pub = EstimatorPub(circuit, self.pub.observables, bindings, self.pub.precision)
        return replace(self, pub=pub, program=Program.read(pub, target))

    @property
    def reading(self) -> ChannelReading:
        return ChannelReading(precision=self._run_precision or 0.0, slope_error=self.slope_error)

    @property
    def _run_precision(self) -> float | None:
        """The precision of each binding, which is finer if weights magnify its error."""
        return self.precision if self.weighing is None else self.weighing.precision

    def groups(self, context: Context) -> list[np.ndarray]:
        """Return the sets of bindings that are paired with the same observables."""
        if self._is_forwarded(context):
            return []
        by_observables = defaultdict(list)
        for binding, places in self._places_of.items():
            by_observables[np.unique(self._observable_at[places]).tobytes()].append(binding)
        return [np.array(bindings) for bindings in by_observables.values()]

    def words(self, bindings: np.ndarray) -> list[Word]:
        observables = self._observables_at(bindings)
        return list(dict.fromkeys(string for terms in observables for string in terms))

    def request_runs(self, bindings: np.ndarray, slots: Slots, context: Context) -> PlannedStage:
        """Select the terms for each light cone of a stage, and add their rows to the draft."""
        stage, precision = self._empty_stage(bindings), self.reading.precision
        slots, observables = measure_in_frames(slots, self._observables_at(bindings))
        strings = list(dict.fromkeys(string for terms in observables for string in terms))
        own_cones = slots.cones(strings)
        cone_of = dict(zip(strings, group_cones(slots, own_cones, precision)))
        to_measure = dict(enumerate(observables))
        if not slots.truncated:
            # The trace is 1, so the identity needs no circuit.
            stage.constants[:] = [terms.get((), 0.0) for terms in observables]
            to_measure = {n: {s: c for s, c in own.items() if s} for n, own in to_measure.items()}
        by_cone = split_observables(to_measure, cone_of.__getitem__)

        first_row = context.draft.num_rows
        cones = [
            MeasuredCone(number, self._select(cone, bindings, slots, context), by_cone[cone])
            for number, cone in enumerate(sorted(by_cone))
        ]
        layout = context.cache.assembler(slots.program, context.target).user_layout
        selected, observed = [own.selection.cone for own in cones], [own.wires for own in cones]
        groups = split_to_fit_device(slots, selected, observed, context.target, layout)
        is_sampler, factors, bias = context.target.is_sampler, _noise_factors(context), Bias()
        request: Any = request_shots if is_sampler else request_estimates
        extrapolation = SignedSum.to_zero(factors, factors)
        # An Estimator's tallies are added as if their errors were correlated.
        for (factor, weight), need in zip(
            extrapolation, extrapolation.needs(independent=is_sampler)
        ):
            finer, tallies = self._run_precision and precision / need**0.5, []
            for numbers, wires in groups:
                runs = RunRequester(context, slots, factor, wires)
                tallies += request(runs, [cones[number] for number in numbers], finer)
            if is_sampler:
                stage.shots.extend(replace(own, matrix=weight * own.matrix) for own in tallies)
            else:
                stage.estimates.extend(replace(own, scales=weight * own.scales) for own in tallies)
            sources = context.draft.take_sources()
            if factor == 1 and device_error.is_noisy(context.target):
                bias = device_error.of_tallies(tallies, sources, observables, slots, bindings)
        if self.weighing is not None:
            context.draft.scale_needs(first_row, self.weighing.cost_of_sharing(stage, bindings))
        skipped = np.max([cone.selection.skipped for cone in cones], axis=0, initial=0.0)
        return PlannedStage(stage, describe_stage(slots, precision, skipped, own_cones), bias)

    def _select(
        self, cone: Cone, bindings: np.ndarray, slots: Slots, context: Context
    ) -> Selection:
        """Return the terms of a light cone that run at these bindings."""
        precision = self.reading.precision
        slack = np.ones(len(bindings)) if self.weighing is None else self.weighing.slack[bindings]
        if has_drawn_circuits(slots, cone):
            # A simulator holds one stage at a time. An amplified circuit is larger.
            held = len(bindings) if context.target.is_local else len(self.program.values)
            copies = held * sum(_noise_factors(context))
            selection = draw_in_batches(slots, cone, precision * slack**0.5, copies, context.rng)
        else:
            # With a Sampler each sampled term is a shot. An Estimator adds an error of its own.
            share = 1.0 if context.target.is_sampler else 0.5
            selection = select(slots, cone, precision, share * slack, context.rng)
        return replace(selection, slack=slack)

    def record(self, stages: list[PlannedStage], first_row: int, context: Context) -> PubRecord:
        metadata = {
            "target_precision": self.precision,
            "circuit_metadata": self.program.circuit.metadata,
            "truncation_error": 0.0,
        }
        for stage in stages:
            merge_metadata(metadata, stage.metadata)
        recipe: Forwarded | Expectations
        if self._is_forwarded(context):
            recipe = Forwarded(context.draft.forward(self._unchanged(context)))
        else:
            parts = [stage.part for stage in stages]
            recipe = Expectations(
                list(self.pub.shape), parts, context.target.has_independent_errors
            )
        device_error.report(stages, metadata, context)
        if self.weighing is not None:
            assert isinstance(recipe, Expectations)
            recipe = replace(recipe, outputs=self.weighing.outputs)
            metadata = self.weighing.magnified(metadata)
        return PubRecord(recipe, [[first_row, context.draft.num_rows]], metadata)

    def _is_forwarded(self, context: Context) -> bool:
        """Return whether the PUB needs no planning, and goes to the wrapped Estimator as it is."""
        if self.weighing is not None:
            return False
        if self.program.plain is None or context.target.is_sampler or context.mitigate == "zne":
            return False
        # Qiskit would drop tiny coefficients, and few Estimators take projectors.
        terms = (term for observable in self.observables for term in observable.items())
        return not any(abs(value) < 1e-7 or projectors_of(string) for string, value in terms)

    def _unchanged(self, context: Context) -> EstimatorPub:
        """Return a PUB without evolutions, transpiled and with its observables laid out."""
        assembler = context.cache.assembler(self.program, context.target)
        circuit, ends, bindings = assembler.unchanged(self.program)
        mapped = (to_sparse(moved(terms, ends), circuit.num_qubits) for terms in self.observables)
        array = np.fromiter(mapped, dtype=object)[self.which.ravel()].reshape(self.which.shape)
        observables = ObservablesArray(array, validate=False)
        return EstimatorPub(circuit, observables, bindings, self.pub.precision)

    @cached_property
    def _binding_at(self) -> np.ndarray:
        """The binding at each place of the flattened result."""
        numbers = np.arange(len(self.program.values)).reshape(self.program.shape)
        return np.broadcast_to(numbers, self.pub.shape).ravel()

    @cached_property
    def _observable_at(self) -> np.ndarray:
        """The number of the observable at each place of the flattened result."""
        return np.broadcast_to(self.which, self.pub.shape).ravel()

    @cached_property
    def _places_of(self) -> dict[int, np.ndarray]:
        """The places of each binding in the flattened result."""
        return positions_by_value(self._binding_at)

    def _observables_at(self, bindings: np.ndarray) -> list[Observable]:
        """Return the observables of one group of bindings, on the program's wires."""
        numbers = np.unique(self._observable_at[self._places_of[bindings[0]]])
        observables = [self.observables[number] for number in numbers]
        if self.program.num_wires > len(self.program.outputs):
            return [moved(terms, self.program.outputs) for terms in observables]
        return observables

    def _empty_stage(self, bindings: np.ndarray) -> Stage:
        places = np.concatenate([self._places_of[binding] for binding in bindings.tolist()])
        numbers, observable_at = np.unique(self._observable_at[places], return_inverse=True)
        binding_at = np.searchsorted(bindings, self._binding_at[places])
        return Stage(places, binding_at, observable_at, np.zeros(len(numbers)), [], [])


def _noise_factors(context: Context) -> tuple[int, ...]:
    return _NOISE_FACTORS if context.mitigate == "zne" else (1,)


def _check_measurements(
    program: Program, precision: float | None, target: TargetDescription
) -> None:
    """Refuse measurements in the user's circuit that the wrapped Estimator cannot run."""
    refusal = target.instructions.mid_circuit_refusal
    if refusal and any(statement.is_classical for statement in program.statements):
        raise InputError(
            f"The circuit has a mid-circuit measurement or control flow. {refusal}, and fails on "
            "those. Wrap a Sampler, or for measurements alone set options.resilience_level = 0."
        )
    names = [item.name for item in program.circuit.data if item.name != "barrier"]
    if precision == 0 and program.channels and names[-1] == "measure":
        raise InputError(
            "The circuit measures at its end, where an Estimator reads the observables. "
            "Call remove_final_measurements(), or use KrausSeriesSampler."
        )
