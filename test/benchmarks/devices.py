"""Shots, and errors under a device's noise."""

import numpy as np
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeTorino

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladSystem,
    models,
    simulate,
)

from .. import textbook
from ..cases import A8, BEYOND, N8, OSCILLATOR, oscillator, series_of
from ..circuits import UNIFORM, equal_shots_cost
from ..oracle import evolve, operators_of
from .measures import TIME, series_costs, uniform
from .scheduled import ScheduledSampler


def shots():
    """Variance times shots for ⟨n⟩ of the 3-qubit oscillator at t = 1.3, on a noiseless Sampler."""
    baseline = equal_shots_cost()
    yield {
        "allocation": "equal shots, unnormalized terms",
        "variance x shots": baseline,
        "gain": 1.0,
    }
    for mitigate in (False, True):
        estimator = KrausSeriesEstimator(AerSampler(seed=1), mitigate=mitigate)
        result = simulate(
            LindbladSystem(*OSCILLATOR), UNIFORM, TIME, N8, estimator=estimator, precision=0.002
        )
        cost = result.stds.item() ** 2 * result.metadata["shots"]
        yield {
            "allocation": f"ours, mitigate={mitigate}",
            "variance x shots": cost,
            "gain": baseline / cost,
        }


def on_torino(mitigate, sampler_seed, transpiler_seed):
    backend = FakeTorino()
    return KrausSeriesEstimator(
        ScheduledSampler(backend, sampler_seed),
        pass_manager=generate_preset_pass_manager(2, backend, seed_transpiler=transpiler_seed),
        mitigate=mitigate,
    )


def population_error(system, times, seed, mitigate=False, noisy=True, **settings):
    """The mean total-variation distance of the populations, and the shots spent."""
    size = system.num_qubits
    if noisy:
        estimator = on_torino(mitigate, 10**6 * seed, seed)
    else:
        estimator = KrausSeriesEstimator(AerSampler(seed=10**6 * seed), mitigate=mitigate)
    levels = [np.diag(row) for row in np.eye(2**size)]
    options = {
        "synthesis": KrausSeriesEvolution(**settings),
        "estimator": estimator,
        "precision": 0.01,
    }
    result = simulate(system, uniform(size), times, levels, **options)
    exact = [evolve(*operators_of(system), uniform(size), time).diagonal().real for time in times]
    return np.abs(result.evs.T - exact).sum(axis=1).mean() / 2, result.metadata["shots"]


def noise():
    """The 3-qubit oscillator's populations at 6 times from 0 to 5, precision 0.01, over 3 seeds."""
    for name, options in {
        "FakeTorino, paper's circuits": {"construction": "paper"},
        "FakeTorino": {},
        "FakeTorino, mitigated": {"mitigate": True},
        "no noise, mitigated": {"mitigate": True, "noisy": False},
    }.items():
        runs = [
            population_error(LindbladSystem(*OSCILLATOR), np.linspace(0, 5, 6), s, **options)
            for s in (1, 2, 3)
        ]
        errors = [error for error, _ in runs]
        span = f"{min(errors):.3f} to {max(errors):.3f}"
        yield {
            "run": name,
            "distance": f"{np.mean(errors):.3f}",
            "range": span,
            "shots": f"{runs[0][1]:,}",
        }


def observables():
    """n, x, p and a² + a†², each of norm 1, at t = 0.2, 0.7 and 1.3 on FakeTorino; 3 seeds."""
    operators = [N8, A8 + A8.T, 1j * (A8.T - A8), A8 @ A8 + A8.T @ A8.T]
    operators, times = [op / np.linalg.norm(op, 2) for op in operators], [0.2, 0.7, 1.3]
    exact = np.real(
        [[np.trace(op @ evolve(*OSCILLATOR, UNIFORM, t)) for t in times] for op in operators]
    )
    for mitigate in (False, True, "zne"):
        runs = []
        for seed in (1, 2, 3):
            estimator = on_torino(mitigate, 10**6 * seed, seed)
            runs.append(
                simulate(
                    LindbladSystem(*OSCILLATOR),
                    UNIFORM,
                    times,
                    operators,
                    estimator=estimator,
                    precision=0.01,
                )
            )
        errors = [np.sqrt(np.mean((run.evs - exact) ** 2)) for run in runs]
        yield {
            "mitigate": repr(mitigate),
            "rms error": f"{np.sqrt(np.mean(np.square(errors))):.4f}",
            "range": f"{min(errors):.4f} to {max(errors):.4f}",
            "rms stds": f"{np.sqrt(np.mean([run.stds**2 for run in runs])):.4f}",
            "shots": f"{runs[0].metadata['shots']:,}",
        }


def cavity():
    """Jaynes-Cummings of 11 × 2 levels from a coherent state on FakeBoston, at precision 0.02."""
    h, c_ops, state, _, (photons, excited) = textbook.jaynes_cummings(11, 1, alpha=1.5)
    times, operators = [2.5, 12, 45], [photons / 10, 2 * excited - 1]
    exact = textbook.solved(h, c_ops, state, [0, *times], operators)[:, 1:]
    for mitigate in (False, True, "zne"):
        estimator = KrausSeriesEstimator(ScheduledSampler(FakeBoston(), 1), mitigate=mitigate)
        run = simulate(
            LindbladSystem(h, c_ops), state, times, operators, estimator=estimator, precision=0.02
        )
        misses = np.abs(run.evs - exact)
        yield {
            "mitigate": repr(mitigate),
            "rms error": f"{np.sqrt(np.mean(misses**2)):.3f}",
            "worst error": f"{misses.max():.3f}",
            "worst stds": f"{run.stds.max():.3f}",
            "shots": f"{run.metadata['shots']:,}",
        }


def whole_state():
    """The oscillator's state at t = 1.3 by tomography on FakeTorino, at precision 0.01."""
    exact = evolve(*OSCILLATOR, UNIFORM, TIME)
    for mitigate in (False, True):
        estimator = on_torino(mitigate, 1, 1)
        result = simulate(
            LindbladSystem(*OSCILLATOR), UNIFORM, TIME, estimator=estimator, precision=0.01
        )
        distance = np.linalg.norm(result.states[0].data - exact, "nuc") / 2
        yield {
            "mitigate": mitigate,
            "trace distance": f"{distance:.3f}",
            "shots": f"{result.metadata['shots']:,}",
        }


def dilations():
    """Both dilations at t = 1.3, with the raw distance of the populations on FakeTorino."""
    for name, system in {
        "T1, 1 qubit": models.qubit_relaxation(2.5),
        "T1 and T2, 4 qubits": models.qubit_relaxation([2.5] * 4, 3.0),
        "driven qubit": LindbladSystem(*BEYOND["driven qubit"]),
        "oscillator, 3 qubits": LindbladSystem(*oscillator(3)),
        "thermal, 2 qubits": LindbladSystem(*BEYOND["thermal"]),
    }.items():
        for dilation in ("sz-nagy", "stinespring"):
            series = series_of(system, TIME, dilation=dilation)
            figures = series_costs(series, most=81)
            del figures["depth"]
            error, _ = population_error(system, [TIME], 1, dilation=dilation)
            weight = sum(term.weight for term in series)
            yield (
                {"system": name, "dilation": dilation}
                | figures
                | {"weight": weight, "distance": f"{error:.3f}"}
            )
