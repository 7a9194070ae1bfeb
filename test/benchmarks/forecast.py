"""Whether ``device_error`` tells the bias that a device's noise gives, and what it costs."""

import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import qutip
import rustworkx
from matplotlib import pyplot
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPub, SamplerPubResult
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeMiami

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem, models
from qiskit_kraus_series.planning.pubs import device_error
from qiskit_kraus_series.run.execution.adapters.backend import BackendAdapter

from ..device.forecast.devices import evolved
from ..spins import sites
from .direct import rms
from .scheduled import ScheduledSampler
from .survival import live_lattice, transverse_ising, xxz

PICTURE = Path(__file__).parents[2] / "docs/images/device_error.png"
REPEATS = 128
CURVE = [0.5, 1.0, 2.0]


def lattice(rows, columns, jumps):
    bonds = rustworkx.generators.grid_graph(rows, columns).edge_list()
    return transverse_ising(rows * columns, jumps, list(bonds))


def dense(size):
    rng, dimension = np.random.default_rng(size), 2**size
    hamiltonian, jump = rng.normal(size=(2, dimension, dimension, 2)) @ [1, 1j] / dimension**0.5
    return LindbladSystem((hamiltonian + hamiltonian.conj().T) / 4, [jump / 4]), "0" * size


def cavity():
    a, lower = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.destroy(2)
    return LindbladSystem(a.dag() * lower + a * lower.dag(), [0.3 * a]), "101"


def problems():
    """By kind and name: the system with its state, the times, the observables, and the device."""
    ten, fez, boston, miami = sites("Z", 10), FakeFez(), FakeBoston(), FakeMiami()
    ising = models.ising_model(6, 1.0, loss=0.2, dephasing=0.05), "+" * 6
    return {
        "chain": {
            "XXZ, 6, loss": (xxz(6, "loss"), [2.0], sites("Z", 6), fez),
            "Ising, 5, dephasing": (transverse_ising(5, "dephasing"), [2.0], sites("Z", 5), fez),
            "Ising without field, 6": (ising, [0.3], sites("X", 6), fez),
            "XXZ, 10": (xxz(10, "none"), [2.0], ten, fez),
            "XXZ, 10, one site": (xxz(10, "none"), [2.0], ten[5:6], fez),
            "XXZ, 10, one flip": ((xxz(10, "none")[0], "0000100000"), [3.0], ten, boston),
            "Ising, 10, three times": (transverse_ising(10, "none"), CURVE, ten, boston),
            "Ising, 10, parity": (
                (transverse_ising(10, "none")[0], "+" * 10),
                [1.0],
                [SparsePauliOp("X" * 10)],
                fez,
            ),
        },
        "lattice": {
            "2 × 3, loss": (lattice(2, 3, "loss"), [1.0], sites("Z", 6), fez),
            "2 × 2, dephasing": (lattice(2, 2, "dephasing"), [2.0], sites("Z", 4), miami),
            "3 × 3": (lattice(3, 3, "none"), [1.0], sites("Z", 9), miami),
            "2 × 5": (lattice(2, 5, "none"), [1.0], ten, boston),
        },
        "dense block": {
            "oscillator": ((models.damped_oscillator(3, 1, 0.4), "101"), CURVE, sites("Z", 3), fez),
            "cavity and atom": (cavity(), CURVE, sites("Z", 3), fez),
            "random, 2": (dense(2), CURVE, sites("Z", 2) + sites("X", 2), fez),
            "random, 3": (dense(3), [1.0], sites("Z", 3), boston),
            "random, 4": (dense(4), [0.5], sites("Z", 4), boston),
        },
    }


def planned(problem, times, observables, backend, precision):
    pub = evolved(*problem), [[own] for own in observables], np.reshape(times, (-1, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*mostly noise")
        estimator = KrausSeriesEstimator(ScheduledSampler(backend), seed=1)
        return estimator.plan([pub], precision=precision)


def repeated(plan, sampler):
    """The values of many runs of the same circuits, which are simulated once."""
    runs = [[] for _ in range(REPEATS)]
    for job in plan.jobs:
        longer = [SamplerPub(pub.circuit, pub.parameter_values, REPEATS * pub.shots) for pub in job]
        results = sampler.run(longer).result()
        for number, run in enumerate(runs):
            run.append(PrimitiveResult([share_of(result, number) for result in results]))
    return np.array([plan.reconstruct(run)[0].data.evs for run in runs])


def share_of(result, number):
    shots = result.metadata["shots"] // REPEATS
    own = range(number * shots, (number + 1) * shots)
    bits = {name: array.slice_shots(own) for name, array in result.data.items()}
    return SamplerPubResult(DataBin(**bits, shape=result.data.shape))


def bias():
    """device_error beside the bias: the same plan with the scheduled noise, less without it."""
    rows = []
    for kind, members in problems().items():
        for name, (*problem, backend) in members.items():
            # A row that is repeated to fill a job would be simulated each time.
            with mock.patch.object(BackendAdapter, "repeats", 1):
                plan = planned(*problem, backend, 0.02 if kind == "dense block" else 0.05)
            loud, quiet = (repeated(plan, ScheduledSampler(backend, own, own)) for own in (1, 0))
            biases = (loud - quiet).mean(axis=0)
            rows.append(
                {
                    "kind": kind,
                    "system": name,
                    "device": type(backend).__name__,
                    "rms bias": rms(biases),
                    "shot noise": rms((loud - quiet).std(axis=0)) / REPEATS**0.5,
                    "worst bias": float(np.abs(biases).max()),
                    "device_error": plan.device_error,
                    "ratio": plan.device_error / rms(biases),
                }
            )
            yield rows[-1]
    draw(rows)


def draw(rows):
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
    ends = np.array([0.008, 1.2])
    for ax, column in zip(axes, ("rms bias", "worst bias")):
        for kind, marker in {"chain": "o", "lattice": "s", "dense block": "^"}.items():
            own = [row for row in rows if row["kind"] == kind]
            x, y, noise = (
                [row[key] for row in own] for key in (column, "device_error", "shot noise")
            )
            ax.errorbar(x, y, xerr=noise, fmt=marker, ms=5, lw=1, label=kind)
        for factor, style in {1: "-", 2: "--", 6: ":"}.items():
            ax.plot(ends, factor * ends, style, color="0.4", lw=1, label=f"{factor} × the bias")
        ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel=f"true {column}")
    axes[0].set(ylabel="device_error")
    axes[1].legend(loc="lower right")
    figure.savefig(PICTURE)


def cost():
    """The seconds of CPU that device_error takes, in plans for all ⟨Z⟩ at t = 2, precision 0.05."""
    boston, miami = FakeBoston(), FakeMiami()
    for name, (problem, backend) in {
        "XXZ, 100, loss": (xxz(100, "loss"), boston),
        "Ising, 100, dephasing": (transverse_ising(100, "dephasing"), boston),
        "lattice, 120": (transverse_ising(120, "dephasing", live_lattice(miami, 120)), miami),
    }.items():
        spent, start = [], time.process_time()
        timed = partial(noting_seconds, device_error.expected_bias, spent)
        with mock.patch.object(device_error, "expected_bias", timed):
            plan = planned(problem, [2.0], sites("Z", len(problem[1])), backend, 0.05)
        yield {
            "system": name,
            "device": type(backend).__name__,
            "PUBs": sum(map(len, plan.jobs)),
            "planning": time.process_time() - start,
            "of that, the forecast": sum(spent),
            "device_error": plan.device_error,
            "qpu_seconds": plan.qpu_seconds,
        }


def noting_seconds(function, spent, *arguments):
    start = time.process_time()
    result = function(*arguments)
    spent.append(time.process_time() - start)
    return result
