"""Planning Estimator PUBs: observables into light cones, and cones into rows."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray

from ...device.forecast.bias import Bias
from ...device.target.description import TargetDescription
from ...exceptions import InputError
from ...model.numbers import read_real, without_operators
from ...model.observables import Observable, Word, moved, projectors_of, to_sparse
from ...results.records import Expectations, Forwarded, PubRecord, Stage
from ...results.rows import positions_by_value
from ...signed_sums import SignedSum
from ...synthesis.request import ChannelReading
from ..batches import draw_in_batches, has_drawn_circuits
from ..circuits.cone_groups import Crowd, form_crowds
from ..metadata import describe_stage, merge_metadata
from ..program import Program
from ..selection import Selection, group_cones, select
from ..slots import Cone, Slots
from . import device_error
from .base import Context, PlannedStage
from .for_estimator import request_estimates
from .for_sampler import request_shots
from .observables import read_observables
from .sizes import check_precision, check_size
from .weighing import Weighing, WeightedPub

_NOISE_FACTORS = (1, 3)

_Cones = list[tuple[Selection, dict[int, Observable]]]
"""The terms of each light cone, and its words by the number of their observable."""


@dataclass(frozen=True, eq=False)
class EstimatorInput:
    """A checked PUB. ``which`` numbers the observable at each place of the PUB's array of them."""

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
        """The PUB for another target, from our copies: the user's objects may have changed."""
        circuit, shape = self.program.circuit, self.program.shape
        values = self.program.values.reshape(*shape, circuit.num_parameters)
        data = {tuple(circuit.parameters): values} if circuit.parameters else None
        bindings = BindingsArray(data, shape)
        pub = EstimatorPub(circuit, self.pub.observables, bindings, self.pub.precision)
        return replace(self, pub=pub, program=Program.read(pub, target))

    @property
    def reading(self) -> ChannelReading:
        return ChannelReading(precision=self._run_precision or 0.0, slope_error=self.slope_error)

    @property
    def _run_precision(self) -> float | None:
        """That of the bindings; weights magnify their errors."""
        return self.precision if self.weighing is None else self.weighing.precision

    def groups(self, context: Context) -> list[np.ndarray]:
        """The bindings that are paired with the same observables."""
        if self._is_forwarded(context):
            return []
        by_observables = defaultdict(list)
        for binding, places in self._places_of.items():
            by_observables[np.unique(self._observable_at[places]).tobytes()].append(binding)
        return [np.array(bindings) for bindings in by_observables.values()]

    def words(self, bindings: np.ndarray) -> list[Word]:
        observables = self._observables_at(bindings)
        return list(dict.fromkeys(word for terms in observables for word in terms))

    def request_runs(self, bindings: np.ndarray, slots: Slots, context: Context) -> PlannedStage:
        stage, precision = self._empty_stage(bindings), self.reading.precision
        words = self.words(bindings)
        own_cones = slots.cones(words)
        cone_of = dict(zip(words, group_cones(slots, own_cones, precision)))
        by_cone: dict[Cone, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
        for number, terms in enumerate(self._observables_at(bindings)):
            for word, coefficient in terms.items():
                if word or slots.truncated:
                    by_cone[cone_of[word]][number][word] = coefficient
                else:
                    stage.constants[number] = coefficient

        # With a Sampler each drawn term is a shot. An Estimator adds an error of its own.
        is_sampler = context.target.is_sampler
        share = 1.0 if is_sampler else 0.5
        slack = np.ones(len(bindings)) if self.weighing is None else self.weighing.slack[bindings]
        first_row = context.draft.num_rows
        factors = _NOISE_FACTORS if context.mitigate == "zne" else (1,)
        cones = []
        for cone in sorted(by_cone):
            if has_drawn_circuits(slots, cone):
                # A simulator holds one stage at a time. An amplified circuit is larger.
                held = len(bindings) if context.target.is_local else len(self.program.values)
                copies = held * sum(factors)
                precisions = precision * slack**0.5
                selection = draw_in_batches(slots, cone, precisions, copies, context.rng)
            else:
                selection = select(slots, cone, precision, share * slack, context.rng)
            cones.append((replace(selection, slack=slack), by_cone[cone]))
        crowds = _crowds(context, slots, cones)
        runs = SignedSum.to_zero(factors, factors)
        bias = Bias()
        # An Estimator's tallies are added as if their errors were correlated.
        for (factor, weight), need in zip(runs, runs.needs(independent=is_sampler)):
            sharper = self._run_precision and precision / need**0.5
            tallies = _request(
                context, slots, cones, crowds, precision=sharper, noise_factor=factor
            )
            if is_sampler:
                stage.shots.extend(replace(own, matrix=weight * own.matrix) for own in tallies)
            else:
                stage.estimates.extend(replace(own, scales=weight * own.scales) for own in tallies)
            sources = context.draft.take_sources()
            if factor == 1 and device_error.is_noisy(context.target):
                observables = self._observables_at(bindings)
                bias = device_error.of_tallies(tallies, sources, observables, slots, bindings)
        if self.weighing is not None:
            context.draft.scale_needs(first_row, self.weighing.cost_of_sharing(stage, bindings))
        skipped = np.max([selection.skipped for selection, _ in cones], axis=0, initial=0.0)
        return PlannedStage(stage, describe_stage(slots, precision, skipped, own_cones), bias)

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
        if self.weighing is not None:
            return False
        if self.program.plain is None or context.target.is_sampler or context.mitigate == "zne":
            return False
        # Qiskit would drop tiny coefficients, and few Estimators take projectors.
        terms = (term for observable in self.observables for term in observable.items())
        return not any(abs(value) < 1e-7 or projectors_of(word) for word, value in terms)

    def _unchanged(self, context: Context) -> EstimatorPub:
        assembler = context.cache.assembler(self.program, context.target)
        circuit, ends, bindings = assembler.unchanged(self.program)
        mapped = (to_sparse(moved(terms, ends), circuit.num_qubits) for terms in self.observables)
        array = np.fromiter(mapped, dtype=object)[self.which.ravel()].reshape(self.which.shape)
        observables = ObservablesArray(array, validate=False)
        return EstimatorPub(circuit, observables, bindings, self.pub.precision)

    @cached_property
    def _binding_at(self) -> np.ndarray:
        """By place in the flattened result."""
        numbers = np.arange(len(self.program.values)).reshape(self.program.shape)
        return np.broadcast_to(numbers, self.pub.shape).ravel()

    @cached_property
    def _observable_at(self) -> np.ndarray:
        return np.broadcast_to(self.which, self.pub.shape).ravel()

    @cached_property
    def _places_of(self) -> dict[int, np.ndarray]:
        return positions_by_value(self._binding_at)

    def _observables_at(self, bindings: np.ndarray) -> list[Observable]:
        """Those that these bindings, all of one group, are paired with; on the program's wires."""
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


def _crowds(context: Context, slots: Slots, cones: _Cones) -> list[Crowd]:
    observed = [
        {wire for terms in pieces.values() for word in terms for wire, _ in word}
        for _, pieces in cones
    ]
    homes = context.cache.assembler(slots.program, context.target).homes
    own_cones = [selection.cone for selection, _ in cones]
    return form_crowds(slots, own_cones, observed, context.target, homes)


def _request(
    context: Context,
    slots: Slots,
    cones: _Cones,
    crowds: list[Crowd],
    *,
    precision: float | None,
    noise_factor: int,
) -> list[Any]:
    """The tallies of all the cones, with circuits of its own for each crowd."""
    request: Any = request_shots if context.target.is_sampler else request_estimates
    tallies = []
    for numbers, wires in crowds:
        own = [cones[number] for number in numbers]
        for tally in request(context, slots, own, precision, noise_factor, only=wires):
            tallies.append(replace(tally, cone=numbers[tally.cone]))
    return tallies


def _check_measurements(
    program: Program, precision: float | None, target: TargetDescription
) -> None:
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
