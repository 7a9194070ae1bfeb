"""Planning one Estimator PUB: observables into light cones, and cones into requests."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPub, ObservablesArray

from ..exceptions import InputError
from ..systems.numbers import read_real
from ..systems.observables import Observable, basis_of, moved, projectors_of, to_sparse
from .engine import Engine
from .fanout import positions_by_value
from .from_estimator import Pieces, request_estimates
from .observables import read_observables
from .program import Program, read_values
from .recipes import Expectations, Forwarded, Order, Part
from .requests import Requests
from .runner import Runner
from .selection import group_cones, select
from .slots import Cone
from .to_sampler import request_shots


@dataclass(frozen=True, eq=False)
class Question:
    """A checked PUB. ``which`` numbers the observable at each place of the PUB's array of them."""

    pub: EstimatorPub
    program: Program
    observables: list[Observable]
    which: np.ndarray
    values: np.ndarray
    times: dict[int, np.ndarray]
    precision: float | None

    @classmethod
    def read(cls, pub_like: Any, precision: float | None, runner: Runner) -> Question:
        traits = runner.traits
        if isinstance(pub_like, EstimatorPub):
            pub_like = (
                pub_like.circuit,
                pub_like.observables,
                pub_like.parameter_values,
                pub_like.precision,
            )
        if not isinstance(pub_like, (tuple, list)) or len(pub_like) < 2:
            raise InputError(
                "A PUB is a tuple (circuit, observables[, parameter_values[, precision]]), and "
                f"pubs a list of them, but one is a {type(pub_like).__name__}."
            )
        observables, array, which = read_observables(pub_like[1])
        pub = EstimatorPub.coerce((pub_like[0], array, *pub_like[2:]), precision)
        precision = (
            traits.precision if pub.precision is None else read_real(pub.precision, "precision")
        )
        if precision == 0 and (traits.is_sampler or traits.backend is not None):
            raise InputError(
                "precision=0 asks for exact values, which shots cannot give. Ask for a positive "
                "precision, or use KrausSeriesEstimator() for an exact simulation."
            )
        program = Program.read(pub.circuit, traits)
        last = [item.name for item in pub.circuit.data if item.name != "barrier"][-1:]
        if precision == 0 and last == ["measure"] and program.plain is None:
            raise InputError(
                "The circuit measures at its end, where an Estimator reads the observables. "
                "Call remove_final_measurements(), or use KrausSeriesSampler."
            )
        values = read_values(pub)
        return cls(pub, program, observables, which, values, program.times(values), precision)


def order_expectations(
    question: Question, engine: Engine, requests: Requests, mitigate: bool, rng: np.random.Generator
) -> Order:
    pub, first_row = question.pub, requests.num_rows
    metadata = {
        "target_precision": question.precision,
        "circuit_metadata": question.program.circuit.metadata,
        "truncation_error": 0.0,
    }
    recipe: Forwarded | Expectations
    # Qiskit would drop tiny coefficients, and few Estimators take projectors.
    special = any(
        abs(coefficient) < 1e-7 or projectors_of(word)
        for observable in question.observables
        for word, coefficient in observable.items()
    )
    if not (question.program.plain is None or requests.traits.is_sampler or special):
        recipe = Forwarded(requests.forward(_unchanged(question, engine)))
    else:
        count = len(question.values)
        bindings = np.broadcast_to(np.arange(count).reshape(pub.parameter_values.shape), pub.shape)
        bindings, which = bindings.ravel(), np.broadcast_to(question.which, pub.shape).ravel()
        by_observables = defaultdict(list)
        for places in positions_by_value(bindings).values():
            by_observables[frozenset(which[places].tolist())].append(places)
        parts = []
        for members in by_observables.values():
            places = np.concatenate(members)
            part, found = _part(question, engine, requests, places, bindings, which, mitigate, rng)
            found["truncation_error"] = max(found["truncation_error"], metadata["truncation_error"])
            metadata.update(found)
            parts.append(part)
        recipe = Expectations(list(pub.shape), parts, requests.traits.independent)
    return Order(recipe, [[first_row, requests.num_rows]], metadata)


def _unchanged(question: Question, engine: Engine) -> EstimatorPub:
    circuit, positions, bindings = engine.assembler(question.program).unchanged(
        question.program, question.values, question.pub.parameter_values.shape
    )
    mapped = np.empty(len(question.observables), dtype=object)
    for index, observable in enumerate(question.observables):
        mapped[index] = to_sparse(moved(observable, positions), circuit.num_qubits)
    array = ObservablesArray(
        mapped[question.which.ravel()].reshape(question.which.shape), validate=False
    )
    return EstimatorPub(circuit, array, bindings, question.pub.precision)


def _part(
    question: Question,
    engine: Engine,
    requests: Requests,
    places: np.ndarray,
    bindings: np.ndarray,
    which: np.ndarray,
    mitigate: bool,
    rng: np.random.Generator,
) -> tuple[Part, dict[str, Any]]:
    program, precision, is_sampler = (
        question.program,
        question.precision,
        requests.traits.is_sampler,
    )
    rows, at_binding = np.unique(bindings[places], return_inverse=True)
    numbers, at_observable = np.unique(which[places], return_inverse=True)
    observables = [question.observables[number] for number in numbers]
    if program.num_wires > len(program.outputs):
        observables = [moved(observable, program.outputs) for observable in observables]
    strings = list(dict.fromkeys(string for observable in observables for string in observable))
    turned = {wire for word in strings for wire, letter in basis_of(word).items() if letter != "Z"}
    slots, metadata = engine.slots(
        program,
        question.values[rows],
        {step: times[rows] for step, times in question.times.items()},
        set(range(program.num_wires)) - turned if is_sampler else set(),
    )
    cones = group_cones(
        slots, slots.cones([[wire for wire, _ in word] for word in strings]), precision or 0.0
    )
    cone_of = dict(zip(strings, cones))
    constants = np.zeros(len(observables))
    pieces: dict[Cone, Pieces] = defaultdict(lambda: defaultdict(dict))
    for number, observable in enumerate(observables):
        for string, coefficient in observable.items():
            if string or slots.truncated:
                pieces[cone_of[string]][number][string] = coefficient
            else:
                constants[number] = coefficient
    share = 1.0 if is_sampler else 0.5
    chosen = [
        (select(slots, cone, precision or 0.0, share, rng), pieces[cone]) for cone in sorted(pieces)
    ]
    skipped = np.max([selection.skipped for selection, _ in chosen], axis=0, initial=0.0)
    metadata["truncation_error"] = float(np.max(slots.error + skipped))
    part = Part(places, at_binding, at_observable, constants, [], [])
    common, warm = (requests, engine.assembler(program), slots, chosen), engine.warms(program)
    if is_sampler:
        assert precision is not None
        part.shots.extend(request_shots(*common, precision, mitigate, warm))
    else:
        part.estimates.extend(
            request_estimates(*common, precision, mitigate and not slots.truncated, warm)
        )
    return part, metadata
