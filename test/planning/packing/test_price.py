"""A plan's duration and QPU time, and jobs that keep within IBM's time and payload."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime import EstimatorV2, SamplerV2

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesPlan,
    KrausSeriesSampler,
    models,
)
from qiskit_kraus_series.planning.packing import jobs

from ...benchmarks.scheduled import microseconds
from ...benchmarks.survival import xxz
from ...device.forecast.devices import evolved, line
from ...device.transpiler.devices import fake

OSCILLATOR = evolved(models.damped_oscillator(2, 1.0, 0.4), "11")
SWEEP = OSCILLATOR, "ZI", np.linspace(0.1, 4, 50)
FIXTURES = Path(__file__).parents[2] / "fixtures"


def usage(job, backend, delay):
    """IBM's estimate: 2 s, and for each shot the delay, a reset and the circuit."""
    reset = backend.target["reset" if "reset" in backend.target else "measure"][0,].duration
    return 2 + sum(
        pub.size * pub.shots * (delay + reset + pub.circuit.estimate_duration(backend.target))
        for pub in job
    )


@pytest.fixture(scope="module")
def drawn():
    """A device, and a plan on it whose circuits differ in their resets."""
    backend = line(4, lifetime=1e-4, cz=0.003, measure=0.01)
    circuit = evolved(*xxz(4, "loss"), method="steps", steps=3)
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=backend), seed=1, mitigate="zne")
    return backend, estimator.plan([(circuit, "IIZI", [1.0])], precision=0.1)


@pytest.mark.parametrize("delay", [None, 4e-4])
def test_the_price_is_ibms_estimate(delay):
    backend = fake("ManilaV2")
    options = {"execution": {"rep_delay": delay}} if delay else {}
    plan = KrausSeriesEstimator(SamplerV2(backend, options), mitigate=True).plan(
        [SWEEP], precision=0.02
    )
    expected = sum(usage(job, backend, delay or 250e-6) for job in plan.jobs)
    assert plan.qpu_seconds == pytest.approx(expected, rel=2e-3)
    circuits = [pub.circuit for job in plan.jobs for pub in job]
    longest = max(circuit.estimate_duration(backend.target) for circuit in circuits)
    assert plan.duration == pytest.approx(longest)


def test_an_estimator_pays_for_its_twirls_and_noise_factors():
    plain, extrapolated = (
        KrausSeriesEstimator(EstimatorV2(fake("ManilaV2"), {"resilience_level": level})).plan(
            [(OSCILLATOR, "ZI", [1.0])], precision=0.005
        )
        for level in (0, 2)
    )
    assert extrapolated.shots > 3 * plain.shots
    for plan in (plain, extrapolated):
        assert 250e-6 < (plan.qpu_seconds - 2 * len(plan.jobs)) / plan.shots < 300e-6


def test_drawn_circuits_are_measured_with_their_resets(drawn):
    backend, plan = drawn
    circuits = [pub.circuit for job in plan.jobs for pub in job]
    longest = max(microseconds(circuit, backend.target) for circuit in circuits)
    assert 1e6 * plan.duration == pytest.approx(longest)
    assert plan.qpu_seconds == pytest.approx(sum(usage(job, backend, 250e-6) for job in plan.jobs))
    assert f"depth             at most {max(own.depth() for own in circuits)}\n" in str(plan)


@pytest.mark.parametrize(("pub", "precision"), [(SWEEP, 0.0035), ((OSCILLATOR, "ZI", [0.0]), 4e-4)])
def test_hours_on_a_slow_device_are_split(pub, precision):
    backend = fake("Miami")
    plan = KrausSeriesEstimator(SamplerV2(backend)).plan([pub], precision=precision)
    assert plan.shots < 10**7
    assert plan.qpu_seconds > 6 * 3600
    assert max(usage(job, backend, 4e-3) for job in plan.jobs) < 2.1 * 3600


def test_what_cannot_be_split_and_would_be_cancelled_is_refused():
    circuit = QuantumCircuit(1)
    circuit.measure_all()
    with pytest.raises(KrausSeriesError, match=r"4\.4 hours.*fewer shots"):
        KrausSeriesSampler(SamplerV2(fake("Miami"))).plan([circuit], shots=4_000_000)
    with pytest.raises(KrausSeriesError, match=r"hours.*wrap a Sampler"):
        estimator = KrausSeriesEstimator(EstimatorV2(fake("Miami")))
        estimator.plan([(OSCILLATOR, "ZI", [0.0])], precision=5e-4)


def test_max_execution_time_counts_the_circuits_too():
    circuit = QuantumCircuit(1)
    circuit.delay(1, 0, unit="ms")
    circuit.measure_all()
    sampler = KrausSeriesSampler(SamplerV2(fake("ManilaV2"), {"max_execution_time": 10}))
    with pytest.raises(KrausSeriesError, match="max_execution_time=10"):
        sampler.plan([circuit], shots=10_000)


def test_jobs_are_split_by_their_payload(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_BYTES", 300_000)
    circuit = evolved(*xxz(4, "loss"), method="steps", steps=3)
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=line(4)), seed=1)
    plan = estimator.plan([(circuit, "IIZI", [1.0])], precision=0.1)
    sizes = []
    for job in plan.jobs:
        qpy.dump([pub.circuit for pub in job], stream := io.BytesIO())
        sizes.append(4 / 3 * len(stream.getvalue()))
    assert max(sizes) < 300_000 < sum(sizes)


def test_a_plan_without_a_device_has_no_price():
    plan = KrausSeriesEstimator().plan([SWEEP])
    assert (plan.duration, plan.qpu_seconds, plan.device_error) == (None, None, 0)
    assert "closed form" in str(plan)
    assert "depth" in str(plan)
    assert "QPU" not in str(plan)


def test_a_saved_plan_keeps_its_price_and_its_drawn_circuits(drawn, tmp_path):
    _, plan = drawn
    assert all(
        name in str(plan) for name in ("route", "µs per circuit", "QPU time", "device error")
    )
    plan.save(tmp_path / "first.zip")
    KrausSeriesPlan.load(tmp_path / "first.zip").save(tmp_path / "second.zip")
    for copy in (KrausSeriesPlan.load(tmp_path / "second.zip"), pickle.loads(pickle.dumps(plan))):
        assert str(copy) == str(plan)
        assert (copy.qpu_seconds, copy.device_error) == (plan.qpu_seconds, plan.device_error)
        for job, original in zip(copy.jobs, plan.jobs, strict=True):
            assert [pub.circuit for pub in job] == [pub.circuit for pub in original]
            assert [pub.circuit.metadata for pub in job] == [p.circuit.metadata for p in original]


def test_a_drawn_circuit_that_was_changed_is_saved_as_it_is(drawn, tmp_path):
    plan = pickle.loads(pickle.dumps(drawn[1]))
    pub = next(pub for job in plan.jobs for pub in job if "reset" in pub.circuit.count_ops())
    pub.circuit.barrier()
    plan.save(tmp_path / "plan.zip")
    loaded = KrausSeriesPlan.load(tmp_path / "plan.zip")
    assert [own.circuit for job in loaded.jobs for own in job].count(pub.circuit) == 1


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("version-[123]-*.zip")), ids=lambda p: p.stem)
def test_a_plan_of_an_earlier_format_prints_without_a_price(path):
    plan = KrausSeriesPlan.load(path)
    assert (plan.duration, plan.qpu_seconds, plan.device_error) == (None, None, 0)
    assert "depth" in str(plan)
