"""Splitting, pickling and interrupting work on this machine."""

import pickle
import signal
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, amplitude_damping_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)
from qiskit_kraus_series.planning import stages

from ...cases import BEYOND, N8, OSCILLATOR, series_of
from ...circuits import NUMBER, UNIFORM, ghz, oscillator_circuit, oscillator_value, run
from ...doubles import SpyEstimator

PUB = oscillator_circuit(), [[NUMBER], ["IIX"]], [0.5, 1.3]


@pytest.mark.parametrize(
    "make",
    [
        lambda: None,
        lambda: StatevectorEstimator(seed=1),
        lambda: StatevectorEstimator(seed=np.random.default_rng(1)),
        lambda: StatevectorSampler(seed=np.random.default_rng(1)),
        lambda: AerEstimator(options={"run_options": {"seed_simulator": 1}}),
        lambda: AerSampler(seed=1),
    ],
)
def test_the_same_bits_however_the_work_is_split(make):
    with ThreadPoolExecutor(2) as executor:
        ways = [{}, {"progress": True}, {"executor": executor}]
        plain, *others = (run(PUB, make(), 0.05, seed=3, **way).data for way in ways)
        assert all(
            np.array_equal([plain.evs, plain.stds], [data.evs, data.stds]) for data in others
        )


def test_the_default_sampler_gives_the_same_bits_too():
    pub = oscillator_circuit(1.3).measure_all(inplace=False)
    with ThreadPoolExecutor(2) as executor:
        samplers = [
            KrausSeriesSampler(seed=1, **way)
            for way in ({}, {"progress": True}, {"executor": executor})
        ]
        plain, *others = (sampler.run([pub]).result()[0].data.meas for sampler in samplers)
    assert others == [plain, plain]


@pytest.mark.parametrize("primitive", [None, AerSampler(seed=1)])
def test_a_run_in_stages_keeps_its_plan_and_its_inner_results(primitive, monkeypatch, tmp_path):
    monkeypatch.setattr(stages, "_NUMBERS", 600)
    times = np.linspace(3, 0, 7)
    job = KrausSeriesEstimator(primitive, mitigate=True).run(
        [(PUB[0], "IIX", times)], precision=primitive and 0.03
    )
    data = job.result()[0].data
    assert (
        np.abs(data.evs - [oscillator_value("IIX", t) for t in times]) < 4 * data.stds + 1e-8
    ).all()
    assert len(job.plan.jobs) >= 4
    job.save(tmp_path / "plan")
    again = KrausSeriesPlan.load(tmp_path / "plan").reconstruct(job.inner_results)
    assert np.array_equal(again[0].data.evs, data.evs)


def test_a_simulators_jobs_stay_small_over_many_times():
    plan = KrausSeriesEstimator(AerSampler()).plan(
        [(PUB[0], NUMBER, np.linspace(0, 5, 500))], precision=0.01
    )
    assert plan.shots > 10**7
    assert max(sum(pub.shots * pub.size for pub in job) for job in plan.jobs) <= 2**19


@pytest.mark.parametrize("size", range(12, 19))
def test_every_number_of_decaying_qubits_can_be_sampled(size):
    circuit, system = ghz(size), models.qubit_relaxation([1.0] * size)
    synthesis = KrausSeriesEvolution(dilation="sz-nagy")
    circuit.append(LindbladEvolution(system, 0.1, synthesis=synthesis), range(size))
    circuit.measure_all()
    assert 1 <= KrausSeriesSampler(seed=1).plan([circuit], shots=1).num_circuits <= 100


def test_used_primitives_series_and_plans_are_pickled_without_their_caches(tmp_path):
    manager = generate_preset_pass_manager(1, basis_gates=["cx", "u"])
    estimator = KrausSeriesEstimator(AerEstimator(), pass_manager=manager)
    fresh, job = len(pickle.dumps(KrausSeriesEstimator())), estimator.run([PUB])
    evs = job.result()[0].data.evs
    assert np.array_equal(
        pickle.loads(pickle.dumps(estimator)).run([PUB]).result()[0].data.evs, evs
    )
    (default := KrausSeriesEstimator()).run([PUB]).result()
    assert len(pickle.dumps(default)) == fresh
    job.save(tmp_path / "plan")
    for plan in (job.plan, KrausSeriesPlan.load(tmp_path / "plan")):
        copy = pickle.loads(pickle.dumps(plan))
        assert (str(copy), copy.job_ids) == (str(plan), plan.job_ids)
        assert np.array_equal(copy.reconstruct(job.inner_results)[0].data.evs, evs)
    for case in (OSCILLATOR, BEYOND["driven qubit"], LindbladSystem("Z", "Z")):
        series = series_of(case, 1.3)
        assert pickle.loads(pickle.dumps(series)).to_channel() == series.to_channel()


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def interrupted(monkeypatch, interruptible):
    """Ctrl-C as soon as the main thread waits, once the returned event is set."""
    ready, result = threading.Event(), Future.result

    def waiting(self, timeout=None):
        if threading.current_thread() is threading.main_thread() and not self.done():
            assert ready.wait(60)
            signal.raise_signal(signal.SIGINT)
        return result(self, timeout)

    monkeypatch.setattr(Future, "result", waiting)
    return ready


def test_an_interrupt_stops_local_work(interrupted):
    calls = []

    class Slow(AerEstimator):
        def run(self, pubs):
            calls.append(threading.current_thread())
            interrupted.set()
            time.sleep(0.3)
            return super().run(pubs)

    estimator = KrausSeriesEstimator(Slow(), progress=True)
    with pytest.raises(KeyboardInterrupt):
        simulate(LindbladSystem(*OSCILLATOR), UNIFORM, [1, 2], N8, estimator=estimator)
    calls[0].join(60)
    assert len(calls) == 1


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_leaves_paid_jobs_alive_and_says_how_to_reach_them(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    spy = SpyEstimator(AerEstimator(), held=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(
            "qiskit_kraus_series.KrausSeriesJob.result",
            lambda _: signal.raise_signal(signal.SIGINT),
        )
        simulate(LindbladSystem(*OSCILLATOR), UNIFORM, 1.3, N8, estimator=spy)
    (note,) = caught.value.__notes__
    plan = KrausSeriesPlan.load(note.split("'")[1])
    spy.release.set()
    assert (plan.job_ids, spy.jobs[0].was_cancelled) == (["job-0"], False)
    assert "job-0" in note
    assert plan.reconstruct([spy.jobs[0].result()])[0].data.evs == pytest.approx(
        oscillator_value(NUMBER, 1.3)
    )


@pytest.mark.parametrize("method", ["automatic", "statevector"])
def test_a_noise_model_in_aers_estimator_is_exact_or_in_stds(method):
    noise = NoiseModel()
    noise.add_quantum_error(amplitude_damping_error(0.4), "h", [0])
    primitive = AerEstimator(options={"backend_options": {"noise_model": noise, "method": method}})
    circuit = ghz(10)
    circuit.append(LindbladEvolution(models.qubit_relaxation(1.0), 1.0), [9])
    data = run((circuit, "Z" + "I" * 9), primitive).data
    assert abs(data.evs - (1 - 0.6 / np.e)) < 3 * data.stds + 1e-9
    assert (data.stds == 0) == (method == "automatic")
