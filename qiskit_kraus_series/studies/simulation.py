"""One call from a system and a state to expectation values or states over time."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparseObservable, pauli_basis

from .. import limits
from ..circuit.evolution import LindbladEvolution, check_direction, check_span
from ..exceptions import InputError
from ..labels import labels_of
from ..methods.evolution import KrausSeriesEvolution
from ..model.memory.baths import check_start
from ..model.numbers import read_real, read_times
from ..model.observables import from_sparse, norm_bound, read_measured
from ..model.reading import as_operator_list
from ..model.sites import padded_levels
from ..model.system import (
    LindbladSystem,
    depends_on_time,
    functions_of,
    memories_of,
    on_grid,
    read_system,
)
from ..model.varying.coefficients import check_start_is_not_missing
from ..results.plan import KrausSeriesPlan
from ..run.execution.job import result_of
from ..run.primitives.estimator import EstimatorCall
from .curves.entries import Operator, Readout
from .curves.experiments import Experiment, Measured
from .curves.interpolation import Interpolator
from .curves.small_values import Scales, SecondRun, as_count, resolve_small_values
from .problem import Problem
from .tomography import check_tomography, density_matrices
from .trajectory import Trajectory

NUMBERS_PER_POINT = 16
"""The fewest numbers that a run holds for each time or frequency, as angles, weights and results.

It lets a list of times that could never fit be refused before it is copied.
"""


@overload
def simulate(
    system: LindbladSystem,
    state: Any,
    times: Any,
    observables: Any = ...,
    *,
    start: float | None = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: Literal[False] = ...,
) -> Trajectory: ...


@overload
def simulate(
    system: LindbladSystem,
    state: Any,
    times: Any,
    observables: Any = ...,
    *,
    start: float | None = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: Literal[True],
) -> KrausSeriesPlan: ...


@overload
def simulate(
    system: LindbladSystem,
    state: Any,
    times: Any,
    observables: Any = ...,
    *,
    start: float | None = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: bool,
) -> Trajectory | KrausSeriesPlan: ...


def simulate(
    system: LindbladSystem,
    state: Any,
    times: Any,
    observables: Any = None,
    *,
    start: float | None = None,
    synthesis: KrausSeriesEvolution | None = None,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = None,
    precision: float | None = None,
    interpolate: bool | None = None,
    dry_run: bool = False,
) -> Trajectory | KrausSeriesPlan:
    """Evolve a state from the time ``start``, and measure it at the given times.

    Args:
        system: The equation.
        state: A ket, a density matrix (purified on extra qubits), a label such as ``"0+"``, or a
            circuit.
        times: One time, or several in any order. ``np.inf`` gives the steady state.
        observables: Operators in any form that :class:`.LindbladSystem` takes, Hermitian or not:
            one, a list, or a dictionary by name. Without any, states are found by tomography.
        start: When the state is given; by default 0. It is needed if a coefficient that is
            tabulated in time begins after 0.
        synthesis: How the evolution becomes circuits.
        estimator: A :class:`.KrausSeriesEstimator`, or a V2 primitive for one to wrap.
        precision: The standard error for an observable of norm 1.
        interpolate: Whether to run circuits at a few times only, and combine them for the rest. By
            default yes in an exact run, and no with shots, whose errors it correlates.
        dry_run: If true, nothing is sent.

    Returns:
        A :class:`.Trajectory`, or in a dry run the :class:`.KrausSeriesPlan` that would run.

    Raises:
        InputError: If an argument is malformed, or does not match the system's dimensions.
        KrausSeriesError: If the system passes a size limit, does not fit the method asked, or has
            no limit at an infinite time. The message names the cause and a way out.

    Examples:
        >>> from qiskit_kraus_series import LindbladSystem, simulate
        >>> decay = LindbladSystem(None, [[[0, 1], [0, 0]]], rates=[0.5])
        >>> trajectory = simulate(decay, "1", [0, 2, 4], {"excited": [[0, 0], [0, 1]]})
        >>> trajectory["excited"].round(4)
        array([1.    , 0.3679, 0.1353])
    """
    times = read_grid(times)
    system = on_grid(read_bound(system), times)
    if start is None:
        check_start_is_not_missing(functions_of(system), times)
        start = 0.0
    start = read_real(start, "start", signed=True)
    check_start(memories_of(system), start)
    if times.min() < start and (start or depends_on_time(system)):
        raise InputError(f"times holds {times.min():g}, which is before start = {start:g}.")
    for extreme in (times.min(), times.max()):
        check_direction(system, extreme - start)
    check_span(system, start, times - start)
    if not isinstance(observables, Mapping):
        observables = as_operator_list(observables)
    named = read_named(system, observables)
    call = EstimatorCall(estimator)
    request = call.request_for(precision, start, times.max() - start)
    interpolator = Interpolator.read(interpolate, synthesis, call, precision)
    interpolator = interpolator.starting_from(state)
    problem = Problem.read(system, state, synthesis, request, dry_run=dry_run)
    size = problem.system.num_qubits
    if named:
        operators = [problem.observable(operator, name) for name, operator in named]
    else:
        check_tomography(size, system.dims, len(times))
        operators = [from_sparse(SparseObservable(pauli)) for pauli in pauli_basis(size)]

    def experiment_for(operators: list[Operator], interpolator: Interpolator) -> Experiment:
        measured = problem.system_for(operators) if named else problem.system
        if np.isinf(times).any():
            measured = problem.for_limit(measured, operators)
        curve = interpolator(measured, Readout(operators if named else None), start, times - start)
        settings = curve.synthesis(interpolator.synthesis)
        evolution = LindbladEvolution(
            curve.system(measured), Parameter("t"), start=start, synthesis=settings
        )
        circuit = problem.circuit.copy()
        circuit.append(evolution, range(size))
        return Experiment(circuit, operators, curve)

    def run(experiments: list[Experiment]) -> Measured:
        (experiment,) = experiments
        (result,) = result_of(call.run([experiment.pub], precision=precision))
        return experiment.read(result)

    def plan_again(which: np.ndarray, finer: Interpolator) -> list[Experiment]:
        """Measure these observables again, as populations written in projectors."""
        experiment = experiment_for([as_count(operators[n]) or {} for n in which], finer)
        return [replace(experiment, keeps_projectors=problem.keeps_unitaries)]

    experiment = experiment_for(operators, interpolator)
    if dry_run:
        return call.dry_run_plan([experiment.pub], precision)
    found = run([experiment])
    if named:
        # An exact run repeats values that are far below their norm, at a finer tolerance.
        are_counts = np.array([bool(as_count(operator)) for operator in operators])
        scales = Scales(np.array([norm_bound(operator) for operator in operators]), are_counts)
        again = SecondRun(plan_again, run)
        found = resolve_small_values(
            found, scales, are_counts, again, interpolator=interpolator, system=problem.system
        )
    evs, variances = found.evs, found.variances
    metadata = found.metadata | {"classical_state": False}
    if named:
        return Trajectory(times, evs, np.sqrt(variances), None, labels_of(observables), metadata)
    noisy = bool(variances.any() or metadata["shots"])
    states = density_matrices(evs, problem.places(padded_levels(system.dims)), system.dims, noisy)
    return Trajectory(times, evs[:0], variances[:0], states, (), metadata)


def read_grid(times: Any) -> np.ndarray:
    """Return the user's times as a checked array with one axis."""
    # Before any copy is made. An array of no dimensions has a size, but no length.
    count = getattr(times, "size", None) or (len(times) if isinstance(times, Sized) else 1)
    limits.check_table(NUMBERS_PER_POINT * count, "The table of times", times=count)
    times = np.atleast_1d(read_times(times, "times"))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times must be one time or a list of them, but has shape {times.shape}.")
    return times


def read_bound(system: Any) -> LindbladSystem:
    """Return the user's system, or raise if it is none or has unbound parameters."""
    if read_system(system).parameters:
        raise InputError(
            f"system has the unbound parameter(s) {', '.join(map(str, system.parameters))}. Bind "
            "them by system.assign_parameters, or sweep them in a PUB of KrausSeriesEstimator."
        )
    return system


def read_named(system: LindbladSystem, observables: Any) -> list[tuple[str, Any]]:
    """Return each observable on the system's qubits, with the name that errors call it by."""
    items = observables.items() if isinstance(observables, Mapping) else enumerate(observables)
    names = ((f"observables[{key!r}]", operator) for key, operator in items)
    return [(name, read_measured(operator, system.dims, name)) for name, operator in names]
