"""Runtime's local mode, failures, cancelling, executors and progress."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, EstimatorV2, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesError, KrausSeriesEstimator, KrausSeriesSampler

from ...circuits import NUMBER, oscillator_circuit, oscillator_value
from ...doubles import SpyEstimator, SpySampler
from ...oracle import final_state

SMALL = oscillator_circuit(num_qubits=2)
PUBS = [(oscillator_circuit(), [[NUMBER], ["IIX"]], [0.5, 1.3])]
QUIET = GenericBackendV2(5, coupling_map=CouplingMap.from_line(5), noise_info=False, seed=1)


def seeded(primitive):
    primitive.options.simulator.seed_simulator = 7
    return primitive


@pytest.mark.parametrize("mode", [None, Batch, Session])
@pytest.mark.parametrize("kind", [EstimatorV2, SamplerV2])
def test_runtime_in_every_mode(kind, mode):
    backend = FakeManilaV2()
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=1)

    def start(where):
        estimator = KrausSeriesEstimator(seeded(kind(where)), pass_manager=manager, mitigate=True)
        return estimator.run([(SMALL, ["ZI", "IX"], [1.3])], precision=0.04)

    if mode is None:
        job = start(backend)
    else:
        with mode(backend) as context:
            job = start(context)
    data = job.result()[0].data
    expected = [
        final_state(SMALL, [1.3]).expectation_value(SparsePauliOp(p)).real for p in ("ZI", "IX")
    ]
    assert (np.abs(data.evs - expected) < 3 * data.stds + 0.05).all()
    assert all(job.plan.job_ids)


def test_our_sampler_on_runtime_finds_its_own_pass_manager():
    circuit = SMALL.measure_all(inplace=False)
    sampler = KrausSeriesSampler(seeded(SamplerV2(QUIET)), seed=1)
    counts = sampler.run([(circuit, [1.3])], shots=2000).result()[0].data.meas.get_int_counts()
    expected = final_state(SMALL, [1.3]).probabilities()
    np.testing.assert_allclose([counts[n] / 2000 for n in range(4)], expected, atol=0.04)


def test_an_isa_circuit_without_an_evolution_stays_on_its_qubits():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    isa = transpile(circuit, QUIET, initial_layout=[3])
    (job,) = KrausSeriesEstimator(EstimatorV2(QUIET)).plan([(isa, "IZIII")]).jobs
    assert job[0].circuit == isa


def test_jobs_keep_to_ibms_limits():
    estimator = KrausSeriesEstimator(SamplerV2(QUIET))
    plan = estimator.plan([(SMALL, "ZZ", [0.0, 1.3])], precision=2e-4)
    assert plan.shots > 2 / 2e-4**2
    for job in plan.jobs:
        assert len({pub.shots for pub in job}) == 1
        assert sum(pub.shots * pub.size for pub in job) <= 10**7
    assert len(estimator.plan([(SMALL, "ZZ", np.linspace(0, 5, 20))], precision=0.01).jobs) == 1


def test_a_job_holds_no_more_instructions_than_the_control_system():
    circuit = oscillator_circuit(num_qubits=1)
    for _ in range(2000):
        circuit.sx(0)
        circuit.barrier(0)
    plan = KrausSeriesEstimator(EstimatorV2(QUIET)).plan([(circuit, "X", np.linspace(1, 2, 7000))])
    assert all(sum(pub.size for pub in job) * 2 * 2000 < 26.8e6 for job in plan.jobs)
    assert all(len({pub.precision for pub in job}) == 1 for job in plan.jobs)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_run_returns_a_job_at_once():
    spy = SpyEstimator(AerEstimator(), held=True)
    job = KrausSeriesEstimator(spy).run(PUBS)
    assert job.running()
    with pytest.raises(TimeoutError):
        job.result(timeout=0.01)
    with pytest.raises(KrausSeriesError, match="still running"):
        job.retry()
    spy.release.set()
    assert job.result()[0].data.evs[1, 1] == pytest.approx(oscillator_value("IIX", 1.3))
    assert (job.done(), job.in_final_state(), job.cancel(), job.cancelled()) == (
        True,
        True,
        False,
        False,
    )


def test_cancelling_cancels_the_inner_jobs():
    spy = SpySampler(AerSampler(seed=1), held=True)
    job = KrausSeriesEstimator(spy).run(PUBS, precision=0.05)
    wait_for(lambda: all(job.plan.job_ids))
    assert job.cancel()
    wait_for(lambda: all(inner.was_cancelled for inner in spy.jobs))
    assert job.status() is JobStatus.CANCELLED
    with pytest.raises(KrausSeriesError, match="cancelled"):
        job.result()
    again = job.retry()
    spy.release.set()
    assert again.result()[0].data.evs.shape == (2, 2)


@pytest.mark.parametrize(
    ("failures", "reruns"), [(2, 1), (1, 0)], ids=["job failed", "download failed"]
)
def test_a_failed_job_is_named_and_only_the_missing_part_runs_again(failures, reruns):
    spy = SpySampler(AerSampler(seed=1), fail={1: failures})
    job = KrausSeriesEstimator(spy).run(PUBS, precision=0.05)
    with pytest.raises(KrausSeriesError, match=r"id job-1\).*the fridge is warm"):
        job.result()
    count = len(job.plan.jobs)
    assert job.status() is JobStatus.ERROR
    assert [result is None for result in job.inner_results] == [n == 1 for n in range(count)]
    assert len(spy.calls) == count > 2
    result = job.retry().result()
    assert spy.calls[count:] == [spy.calls[1]] * reruns
    untroubled = (
        KrausSeriesEstimator(SpySampler(AerSampler(seed=1))).run(PUBS, precision=0.05).result()
    )
    assert np.array_equal(result[0].data.evs, untroubled[0].data.evs)


def test_nothing_more_is_submitted_after_a_job_is_refused():
    class Refusing(SpySampler):
        def run(self, pubs):
            if self.calls:
                raise ValueError("not ISA")
            return super().run(pubs)

    with pytest.warns(UserWarning, match="not fully submitted"):
        job = KrausSeriesEstimator(Refusing(AerSampler())).run(PUBS, precision=0.05)
    with pytest.raises(KrausSeriesError, match=r"job 1 \(id none.*not ISA"):
        job.result()
    assert job.inner_results[0] is not None
    assert job.plan.job_ids[1:] == [None] * (len(job.plan.jobs) - 1)


def test_a_failure_in_planning_reaches_whoever_asks():
    job = KrausSeriesEstimator().run([(oscillator_circuit(1.0, method="pauli"), "ZZZ")])
    for ask in (job.result, lambda: job.plan):
        with pytest.raises(KrausSeriesError, match="Pauli string"):
            ask()


@pytest.fixture(scope="module")
def dask_executor():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.mark.parametrize(
    ("primitive", "precision"),
    [
        (None, 0),
        (None, 0.05),
        (StatevectorEstimator(seed=1), 0.05),
        (AerSampler(seed=1), 0.05),
        (StatevectorSampler(seed=1), 0.05),
    ],
)
def test_a_seeded_run_on_dask_gives_the_same_result(dask_executor, primitive, precision):
    spread, plain = (
        KrausSeriesEstimator(primitive, seed=3, executor=executor)
        .run(PUBS, precision=precision)
        .result()[0]
        .data
        for executor in (dask_executor, None)
    )
    assert np.array_equal([spread.evs, spread.stds], [plain.evs, plain.stds])


def test_an_executor_gets_the_terms_as_separate_tasks():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *args):
            self.tasks += 1
            return super().submit(*args)

    with Counting(2) as executor:
        evs = KrausSeriesEstimator(executor=executor).run(PUBS).result()[0].data.evs
        assert executor.tasks >= 8
        assert evs[1, 0] == pytest.approx(oscillator_value("IIX", 0.5))
        with pytest.raises(KrausSeriesError, match="Runtime runs its own jobs"):
            KrausSeriesEstimator(SamplerV2(QUIET), executor=executor)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_is_silent_off_a_terminal(capsys, progress, shown):
    KrausSeriesEstimator(progress=progress).run(PUBS).result()
    captured = capsys.readouterr()
    assert ("100%" in captured.err, bool(captured.err), captured.out) == (shown, shown, "")


def test_a_long_run_shows_a_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("qiskit_kraus_series.run.execution.progress._QUIET_SECONDS", 0)
    KrausSeriesEstimator().run(PUBS).result()
    assert "Kraus series" in capsys.readouterr().err
