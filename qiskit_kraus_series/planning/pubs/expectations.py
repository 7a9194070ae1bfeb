"""Planning Estimator PUBs: observables into light cones, and cones into rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.primitives import BindingsArray, EstimatorPub, ObservablesArray

from ...exceptions import InputError
from ...results.records import Expectations, Forwarded, PubRecord, Stage
from ...results.rows import positions_by_value
from ...synthesis.request import Goal
from ...systems.numbers import read_real
from ...systems.observables import Observable, moved, projectors_of, to_sparse
from ..draft import Draft
from ..program import Program
from ..selection import group_cones, select
from ..settings import Capabilities
from ..slots import Cone
from ..stages import in_stages, merge_metadata, place_slots
from .for_estimator import request_estimates
from .for_sampler import request_shots
from .observables import read_observables
from .sizes import check_precision, check_size

_EXTRAPOLATION = [(1, 1.5), (3, -0.5)]
"""Noise factors, and their weights in a straight line through zero noise."""


@dataclass(frozen=True, eq=False)
class EstimatorInput:
    """A checked PUB. ``which`` numbers the observable at each place of the PUB's array of them."""

    pub: EstimatorPub
    program: Program
    observables: list[Observable]
    which: np.ndarray
    precision: float | None

    @classmethod
    def read(
        cls, pub_like: Any, precision: float | None, primitive: Capabilities, manager: Any
    ) -> EstimatorInput:
        if isinstance(pub_like, EstimatorPub):
            pub_like = [
                getattr(pub_like, name)
                for name in ("circuit", "observables", "parameter_values", "precision")
            ]
        if not isinstance(pub_like, (tuple, list)) or len(pub_like) < 2:
            raise InputError(
                "A PUB is a tuple (circuit, observables[, parameter_values[, precision]]), and "
                f"pubs a list of them, but one is a {type(pub_like).__name__}."
            )
        observables, array, which = read_observables(pub_like[1])
        pub = EstimatorPub.coerce((pub_like[0], array, *pub_like[2:]), precision)
        precision = (
            primitive.precision if pub.precision is None else read_real(pub.precision, "precision")
        )
        check_size(pub)
        check_precision(precision, primitive)
        if precision == 0 and primitive.measures:
            raise InputError(
                "precision=0 asks for exact values, which shots cannot give. Ask for a positive "
                "precision, or use KrausSeriesEstimator() for an exact simulation."
            )
        program = Program.read(pub, primitive, manager)
        if primitive.static and any(step.is_classical for step in program.statements):
            raise InputError(
                f"The circuit has a mid-circuit measurement or control flow. {primitive.static}, "
                "and fails on those. Wrap a Sampler, or for measurements alone set "
                "options.resilience_level = 0."
            )
        last = [item.name for item in pub.circuit.data if item.name != "barrier"][-1:]
        if precision == 0 and last == ["measure"] and program.channels:
            raise InputError(
                "The circuit measures at its end, where an Estimator reads the observables. "
                "Call remove_final_measurements(), or use KrausSeriesSampler."
            )
        return cls(pub, program, observables, which, precision)

    def read_again(self, primitive: Capabilities) -> EstimatorInput:
        """The PUB for another primitive, from our copies: the user's objects may have changed."""
        circuit, shape = self.program.circuit, self.program.shape
        values = self.program.values.reshape(*shape, circuit.num_parameters)
        data = {tuple(circuit.parameters): values} if circuit.parameters else None
        bindings = BindingsArray(data, shape)
        pub = EstimatorPub(circuit, self.pub.observables, bindings, self.pub.precision)
        return replace(self, pub=pub, program=Program.read(pub, primitive, None))


def plan_expectations(inputs: list[EstimatorInput], draft: Draft) -> Iterator[None]:
    for one in inputs:
        first_row, program = draft.num_rows, one.program
        metadata = {
            "target_precision": one.precision,
            "circuit_metadata": program.circuit.metadata,
            "truncation_error": 0.0,
        }
        # Qiskit would drop tiny coefficients, and few Estimators take projectors.
        special = any(
            abs(c) < 1e-7 or projectors_of(word)
            for terms in one.observables
            for word, c in terms.items()
        )
        recipe: Forwarded | Expectations
        if (
            program.plain is None
            or draft.primitive.is_sampler
            or special
            or draft.settings.mitigate == "zne"
        ):
            recipe = Expectations(list(one.pub.shape), [], draft.primitive.independent)
            yield from _plan_stages(one, draft, recipe.parts, metadata)
        else:
            recipe = Forwarded(draft.forward(_unchanged(one, draft)))
        if one is inputs[-1]:
            # One calibration serves all the PUBs, and is counted with the last.
            draft.calibrate(max(256, *((each.precision or 1) ** -2 for each in inputs)))
        draft.record.pub_records.append(PubRecord(recipe, [[first_row, draft.num_rows]], metadata))


def _unchanged(one: EstimatorInput, draft: Draft) -> EstimatorPub:
    circuit, positions, bindings = draft.cache.assembler(one.program, draft.settings).unchanged(
        one.program
    )
    mapped = (to_sparse(moved(terms, positions), circuit.num_qubits) for terms in one.observables)
    array = np.fromiter(mapped, dtype=object)[one.which.ravel()].reshape(one.which.shape)
    return EstimatorPub(
        circuit, ObservablesArray(array, validate=False), bindings, one.pub.precision
    )


def _plan_stages(
    one: EstimatorInput, draft: Draft, stages: list[Stage], metadata: dict[str, Any]
) -> Iterator[None]:
    program, shape = one.program, one.pub.shape
    bindings = np.broadcast_to(np.arange(len(program.values)).reshape(program.shape), shape).ravel()
    which, places_of = np.broadcast_to(one.which, shape).ravel(), positions_by_value(bindings)
    by_observables = defaultdict(list)
    for binding, places in places_of.items():
        by_observables[np.unique(which[places]).tobytes()].append(binding)

    def plan(rows: np.ndarray, goal: Goal) -> None:
        places = np.concatenate([places_of[row] for row in rows.tolist()])
        numbers, at_observable = np.unique(which[places], return_inverse=True)
        stage = Stage(
            places,
            np.searchsorted(rows, bindings[places]),
            at_observable,
            np.zeros(len(numbers)),
            [],
            [],
        )
        observables = [one.observables[number] for number in numbers]
        if program.num_wires > len(program.outputs):
            observables = [moved(terms, program.outputs) for terms in observables]
        merge_metadata(metadata, _fill(stage, one, observables, draft, rows=rows, goal=goal))
        stages.append(stage)

    for members in by_observables.values():
        yield from in_stages(draft, program, np.array(members), one.precision or 0.0, plan)


def _fill(
    stage: Stage,
    one: EstimatorInput,
    observables: list[Observable],
    draft: Draft,
    *,
    rows: np.ndarray,
    goal: Goal,
) -> dict[str, Any]:
    """Ask for the stage's rows and note its tallies. Gives its metadata."""
    words = list(dict.fromkeys(word for terms in observables for word in terms))
    slots, is_sampler = (
        place_slots(draft, one.program, rows, goal, words),
        draft.primitive.is_sampler,
    )
    cone_of = dict(zip(words, group_cones(slots, slots.cones(words), goal.precision)))
    by_cone: dict[Cone, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
    for number, terms in enumerate(observables):
        for word, coefficient in terms.items():
            if word or slots.truncated:
                by_cone[cone_of[word]][number][word] = coefficient
            else:
                stage.constants[number] = coefficient
    share = 1.0 if is_sampler else 0.5
    chosen = [
        (select(slots, cone, goal.precision, share, draft.rng), by_cone[cone])
        for cone in sorted(by_cone)
    ]
    for factor, weight in _EXTRAPOLATION if draft.settings.mitigate == "zne" else [(1, 1.0)]:
        # Shots in proportion to the weights keep the precision.
        sharper = (abs(weight) * (1 + (weight != 1))) ** -0.5
        if is_sampler:
            shots = request_shots(draft, slots, chosen, goal.precision * sharper, factor)
            stage.shots.extend(replace(tally, matrix=weight * tally.matrix) for tally in shots)
        else:
            precision = one.precision and one.precision * (1 if weight == 1 else 0.5)
            estimates = request_estimates(draft, slots, chosen, precision, factor)
            stage.estimates.extend(replace(t, scales=weight * t.scales) for t in estimates)
    return slots.metadata(
        goal.precision, np.max([selection.skipped for selection, _ in chosen], axis=0, initial=0.0)
    )
