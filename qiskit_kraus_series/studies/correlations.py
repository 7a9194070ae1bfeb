"""Two-time correlations, by the quantum regression theorem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from .. import limits
from ..circuit.evolution import (
    LindbladEvolution,
    check_direction,
    check_samples_have_times,
    check_span,
)
from ..exceptions import InputError
from ..methods.evolution import KrausSeriesEvolution
from ..model.memory.baths import NO_REGRESSION, check_markovian
from ..model.numbers import read_real, read_times
from ..model.observables import norm_bound
from ..model.system import LindbladSystem, depends_on_time, memories_of
from ..results.plan import KrausSeriesPlan
from ..run.execution.job import result_of
from ..run.primitives.estimator import EstimatorCall
from .curves.entries import Readout
from .curves.experiments import Experiment, Measured, total_of
from .curves.interpolation import Interpolator, on_grid_of, side_by_side
from .curves.regression import Regression
from .curves.small_values import SecondRun, resolve_small_values
from .simulation import NUMBERS_PER_POINT, read_bound, read_grid
from .trajectory import Trajectory


@overload
def correlation(
    system: LindbladSystem,
    state: Any,
    times: Any,
    a: Any,
    b: Any,
    *,
    left: Any = ...,
    wait: Any = ...,
    start: float = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: Literal[False] = ...,
) -> Trajectory: ...
@overload
def correlation(
    system: LindbladSystem,
    state: Any,
    times: Any,
    a: Any,
    b: Any,
    *,
    left: Any = ...,
    wait: Any = ...,
    start: float = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: Literal[True],
) -> KrausSeriesPlan: ...
@overload
def correlation(
    system: LindbladSystem,
    state: Any,
    times: Any,
    a: Any,
    b: Any,
    *,
    left: Any = ...,
    wait: Any = ...,
    start: float = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    interpolate: bool | None = ...,
    dry_run: bool,
) -> Trajectory | KrausSeriesPlan: ...
def correlation(
    system: LindbladSystem,
    state: Any,
    times: Any,
    a: Any,
    b: Any,
    *,
    left: Any = None,
    wait: Any = 0.0,
    start: float = 0.0,
    synthesis: KrausSeriesEvolution | None = None,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = None,
    precision: float | None = None,
    interpolate: bool | None = None,
    dry_run: bool = False,
) -> Trajectory | KrausSeriesPlan:
    r"""Measure the correlation :math:`\langle l(w)\, a(w + \tau)\, b(w)\rangle`.

    With ``state=None`` or ``wait=np.inf``, **the steady state is solved for classically** and the
    circuits only prepare it; ``metadata["classical_state"]`` is then true. Where there are several
    steady states, the circuits apply the channel to infinite time instead. The operators and the
    evolution over the delays always run as circuits.

    Args:
        system: The Lindblad equation, with all its parameters bound.
        state: The state at the time ``start``, in any form that :func:`.simulate` takes. ``None``
            is the steady state, if there is only one.
        times: The delays :math:`\tau`, none negative.
        a: The later operator, in any form that :class:`.LindbladSystem` takes.
        b: The earlier operator, in any such form.
        left: An operator :math:`l` at the earlier time, as in :math:`g^{(2)}`; by default none.
        wait: The time :math:`w` at which ``b`` acts, or a list of them, on the same clock as
            ``start``. ``np.inf`` gives the steady state that ``state`` reaches.
        start: The time at which ``state`` is given.
        synthesis: How the evolution becomes circuits.
        estimator: A :class:`.KrausSeriesEstimator`, or a V2 primitive for one to wrap. By default
            the circuits are simulated exactly.
        precision: The standard error for operators of norm 1.
        interpolate: Whether to run circuits at a few waits and delays only, and combine them for
            the rest. By default yes in an exact run, and no with shots.
        dry_run: If true, nothing is sent.

    Returns:
        A :class:`.Trajectory` whose complex ``evs`` are by (wait, delay), or in a dry run the
        :class:`.KrausSeriesPlan` that would run.

    Raises:
        ValueError: If an argument is invalid, the system has a non-Markovian bath, or ``state`` is
            ``None`` and there is no unique steady state.
        KrausSeriesError: If the run would pass a size limit.

    Examples:
        The coherence ⟨σ₊(τ) σ₋(0)⟩ of an excited qubit decays at half its rate of emission:

        >>> import numpy as np
        >>> from qiskit_kraus_series import LindbladSystem, correlation
        >>> lower = np.array([[0, 1], [0, 0]])
        >>> decay = LindbladSystem(None, [lower])
        >>> correlation(decay, "1", [0, 1, 2], lower.T, lower).evs.real.round(3)
        array([[1.   , 0.607, 0.368]])
    """
    system, times = read_bound(system), read_grid(times)
    check_markovian(memories_of(system), "correlation", NO_REGRESSION)
    start = read_real(start, "start", signed=True)
    waits = _read_waits(wait, times, start if state is not None else -np.inf)
    check_direction(system, max(times.max(), waits.max() - start, 0))
    check_samples_have_times(system)
    check_span(system, start, np.array([times.max() + waits.max() - start]))
    # How long the state evolves before b acts.
    durations = np.array([np.inf]) if state is None else waits - start
    estimator = EstimatorCall(estimator)
    interpolator = Interpolator.read(interpolate, synthesis, estimator, precision)
    interpolator = interpolator.starting_from(state)
    regression = Regression.read(
        system,
        state,
        {"a": a, "b": b} | ({} if left is None else {"left": left}),
        synthesis=synthesis,
        request=estimator.request_for(precision, start, times.max() + durations.max()),
        settles=bool(np.isinf(durations).all()),
        dry_run=dry_run,
    )
    if regression.is_steady:
        durations = np.zeros(1)
    experiments = _experiments(regression, interpolator, start, durations, times)
    if dry_run:
        return estimator.dry_run_plan([own.pub for own in experiments], precision)

    def run(experiments: list[Experiment]) -> Measured:
        results = result_of(estimator.run([own.pub for own in experiments], precision=precision))
        return total_of([*map(Experiment.read, experiments, results)])

    def plan_again(rows: np.ndarray, finer: Interpolator) -> list[Experiment]:
        small = regression.for_small_values()
        return _experiments(small, finer, start, durations, times, is_small=True)

    def run_again(experiments: list[Experiment]) -> Measured:
        evs, variances, metadata, _ = run(experiments)
        rounding = 0.0
        if regression.is_steady:
            # The trace is known, so its error shows how many digits the simulator kept.
            miss = np.abs(evs[1] - regression.trace).max()
            rounding = miss * norm_bound(regression.later) / regression.norm
        return Measured(evs[:1], variances[:1], metadata, rounding)

    evs, variances, metadata, _ = resolve_small_values(
        run(experiments),
        regression.scales,
        np.ones(1, dtype=bool),
        SecondRun(plan_again, run_again),
        interpolator=interpolator,
        system=regression.problem.system,
    )
    metadata |= {"classical_state": regression.is_steady}
    shape = len(waits), len(times)
    evs = np.broadcast_to(evs.reshape(-1, len(times)), shape).astype(complex)
    stds = np.sqrt(np.broadcast_to(variances.reshape(-1, len(times)), shape))
    labels = tuple(f"wait {own:g}" for own in waits) if np.ndim(wait) else ("correlation",)
    return Trajectory(times, evs, stds, None, labels, metadata)


def _read_waits(wait: Any, times: np.ndarray, start: float) -> np.ndarray:
    """Return the waits as an array, after checking them and the delays ``times``."""
    waits = np.atleast_1d(read_times(wait, "wait"))
    if waits.ndim != 1 or not waits.size:
        raise InputError(f"wait must be one time or a list of them, but has shape {waits.shape}.")
    if times.min() < 0:
        raise InputError(f"times holds the negative delay {times.min():g}. Use 0 or more.")
    if waits.min() < start:
        fault = "is negative, and so" if start == 0 else "is"
        raise InputError(
            f"wait = {waits.min():g} {fault} before start = {start:g}. It is the time at which b "
            f"acts: give wait={start:g} or later."
        )
    values = len(waits) * len(times)
    limits.check_table(
        NUMBERS_PER_POINT * values, "The table of waits and delays", times=len(times)
    )
    return waits


def _experiments(
    regression: Regression,
    interpolator: Interpolator,
    start: float,
    durations: np.ndarray,
    delays: np.ndarray,
    *,
    is_small: bool = False,
) -> list[Experiment]:
    """Return the experiments whose outputs add up to the correlation, by (wait, delay) flattened.

    ``durations`` are the lengths of the waits. If the correlation ``is_small``, the experiments
    keep their projectors, and measure the trace as a second operator.
    """
    evolving, readout = regression.evolving(delays), Readout([regression.later])
    settling = regression.settling(durations) if durations.any() else evolving
    is_driven = depends_on_time(evolving)
    if is_driven:
        # Under a drive, the channel over a delay depends on the wait before it.
        parts = [interpolator(evolving, readout, start + own, delays) for own in durations]
        grid = side_by_side(durations, parts)
        evolving = grid.system(evolving)
    else:
        outer = interpolator(settling, regression.readout_of_wait, 0.0, durations, share=0.5)
        # The weights of the waits magnify the error over the delays.
        share = 1.0 if outer.weights is None else 0.5 / outer.magnification
        grid = on_grid_of(outer, interpolator(evolving, readout, 0.0, delays, share))
    synthesis = grid.synthesis(interpolator.synthesis)

    # Qiskit orders parameters by name, so the wait is the first.
    duration: Any = Parameter("s") if len(durations) > 1 else float(durations[0])
    if len(durations) == 1:
        grid = replace(grid, nodes=grid.nodes[:, 1])
    waiting = None
    if durations.any() or len(durations) > 1:
        waiting = LindbladEvolution(settling, duration, start=start, synthesis=synthesis)
    later = start + duration if is_driven else 0.0
    delay = LindbladEvolution(evolving, Parameter("t"), start=later, synthesis=synthesis)
    circuits = regression.circuits(waiting, delay)
    keeps_projectors = is_small and regression.problem.keeps_unitaries
    return [
        Experiment(
            circuit, [operator, identity] if is_small else [operator], grid, keeps_projectors
        )
        for circuit, operator, identity in circuits
    ]
