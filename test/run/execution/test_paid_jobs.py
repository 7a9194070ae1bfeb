"""Paying once, and what was quoted, with Runtime's local mode and stand-in jobs."""

import math
import threading
from concurrent.futures import Executor, Future
from contextlib import nullcontext

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit.primitives import BaseSamplerV2, DataBin, PrimitiveResult, PubResult
from qiskit.providers import JobStatus
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesError, KrausSeriesEstimator, KrausSeriesSampler
from qiskit_kraus_series.run.execution import remote

from ...circuits import oscillator_circuit
from .test_jobs import wait_for

SMALL = oscillator_circuit(num_qubits=2)
PUB = SMALL, [["ZI"], ["IX"], ["XY"]], [0.5, 1.3]
client_side = pytest.mark.skipif(
    not hasattr(runtime.SamplerV2, "finalize_options"), reason="older Runtime"
)


class Service(BaseSamplerV2):
    """Its jobs are private, and stay queued until they are told otherwise."""

    def __init__(self):
        self.jobs, self.offline = [], False

    def run(self, pubs, shots=None):
        self.reach()
        self.jobs.append(Job(self, len(self.jobs), AerSampler(seed=1).run(pubs).result()))
        return self.jobs[-1]

    def reach(self):
        if self.offline:
            raise ConnectionError("no route")

    def finish(self):
        for job in self.jobs:
            job.end("DONE")


class Job:
    def __init__(self, service, number, value):
        self.service, self.number, self.value = service, number, value
        self.state, self.ended, self.polls = "QUEUED", threading.Event(), 0

    def job_id(self):
        return f"id-{self.number}"

    def end(self, state):
        self.state = state if self.state == "QUEUED" else self.state
        self.ended.set()

    def status(self):
        self.service.reach()
        return self.state

    def cancel(self):
        self.service.reach()
        self.end("CANCELLED")

    def result(self):
        self.polls += 1
        while not self.ended.wait(0.01):
            self.service.reach()
        self.service.reach()
        if self.state != "DONE":
            raise RuntimeError(self.state)
        value, self.value = self.value, None
        return value


@pytest.fixture(params=["estimator", "sampler"])
def started(request):
    service = Service()
    if request.param == "estimator":
        return service, KrausSeriesEstimator(service).run([PUB], precision=0.05)
    return service, KrausSeriesSampler(service, seed=1).run(
        [(SMALL.measure_all(False), [1.3], 200)]
    )


def test_jobs_have_ids_when_run_returns_and_an_outage_is_waited_out(started):
    service, job = started
    assert job.plan.job_ids == [f"id-{n}" for n in range(len(job.plan.jobs))]
    assert (job.status(), job.running()) == (JobStatus.QUEUED, True)
    service.offline = True
    wait_for(lambda: service.jobs[0].polls > 2)
    assert not job.in_final_state()
    service.offline = False
    service.finish()
    assert job.result()[0].data.size
    assert len(service.jobs) == len(job.plan.jobs)


def test_a_retry_pays_only_for_what_the_service_says_has_failed(started, monkeypatch):
    service, job = started
    service.jobs[0].end("ERROR")
    service.jobs[1].end("DONE")
    wait_for(lambda: job.inner_results[1] is not None)
    with pytest.raises(KrausSeriesError, match=r"id-0.*ERROR"):
        service.finish()
        job.result()
    ids, service.offline = list(job.plan.job_ids), True
    monkeypatch.setattr(remote, "_PATIENCE", 0.1)
    with pytest.raises(KrausSeriesError, match="has not failed"):
        (offline := job.retry()).result()
    assert offline.plan.job_ids == ids
    service.offline = False
    again = offline.retry()
    service.finish()
    assert again.result()[0].data.size
    assert again.plan.job_ids == [f"id-{len(ids)}", *ids[1:]]


def test_a_cancel_during_an_outage_reaches_the_jobs_later(started):
    service, job = started
    service.offline = True
    with pytest.warns(UserWarning, match="could not be cancelled yet"):
        assert job.cancel()
    service.offline = False
    wait_for(lambda: all(inner.state == "CANCELLED" for inner in service.jobs))


def test_a_failure_in_planning_is_not_silent():
    with pytest.warns(UserWarning, match="Nothing was submitted"):
        job = KrausSeriesEstimator(Service()).run(
            [(oscillator_circuit(1.0, method="pauli"), "ZZZ")]
        )
    assert job.status() is JobStatus.ERROR


@pytest.fixture
def executed(monkeypatch):
    """The shots of each program that reaches Runtime's Executor."""
    shots, run = [], runtime.Executor.run

    def counting(self, program, **options):
        shots.append(program.shots * sum(item.size() for item in program.items))
        return run(self, program, **options)

    monkeypatch.setattr(runtime.Executor, "run", counting)
    return shots


FIXED = {"enable_measure": True, "num_randomizations": 4, "shots_per_randomization": 25}


@client_side
@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        ("SamplerV2", None, {"twirling": {"enable_gates": True}}),
        ("SamplerV2", "Batch", {"twirling": FIXED}),
        ("EstimatorV2", "Session", {}),
        ("EstimatorV2", "Batch", {"resilience_level": 0}),
        ("EstimatorV2", None, {"resilience_level": 2}),
    ],
)
def test_the_price_is_what_runs_with_the_options_of_that_moment(kind, mode, options, executed):
    with getattr(runtime, mode)(FakeManilaV2()) if mode else nullcontext(FakeManilaV2()) as where:
        primitive = getattr(runtime, kind)(where, options)
        job = KrausSeriesEstimator(primitive).run([PUB], precision=0.12)
        primitive.options.twirling.num_randomizations = 99
        assert job.plan.shots == sum(executed)
    (result,) = job.result()
    assert result.metadata["shots"] == sum(executed)
    assert ((result.data.stds > 0.03) & (result.data.stds < np.inf)).all()


def test_jobs_are_split_by_what_runs():
    options = {"twirling": FIXED | {"num_randomizations": 3000, "shots_per_randomization": 1000}}
    plan = KrausSeriesSampler(runtime.SamplerV2(FakeManilaV2(), options)).plan(
        [(SMALL.measure_all(False), [0.5, 1.3])]
    )
    assert max(sum(pub.size for pub in job) for job in plan.jobs) == 3
    with pytest.raises(KrausSeriesError, match="IBM's limit for a job"):
        KrausSeriesEstimator(runtime.EstimatorV2(FakeManilaV2())).plan([PUB], precision=2e-4)


def test_a_local_run_keeps_the_options_of_that_moment():
    primitive, jobs = AerEstimator(), []
    for seed in (1, 2, 1):
        primitive.options.run_options["seed_simulator"] = seed
        jobs.append(KrausSeriesEstimator(primitive).run([PUB], precision=0.1))
    first, second, third = (job.result()[0].data.evs[0, 0] for job in jobs)
    assert first == third != second


@pytest.mark.parametrize("std", [0, np.inf, np.nan])
def test_a_failed_extrapolation_gives_no_false_error_bar(std):
    estimator = KrausSeriesEstimator(runtime.EstimatorV2(FakeManilaV2(), {"resilience_level": 2}))
    plan = estimator.plan([(SMALL, "ZI", [0.0])], precision=0.1)
    (job,) = plan.jobs

    def results(**more):
        fields = {"evs": 7.0, "stds": std} | more
        shaped = (
            {k: np.broadcast_to(v, pub.shape + np.shape(v)) for k, v in fields.items()}
            for pub in job
        )
        return [PrimitiveResult([PubResult(DataBin(**own)) for own in shaped])]

    data = plan.reconstruct(
        results(evs_noise_factors=[0.9, 0.7, 0.5], stds_noise_factors=[0, 0, 0])
    )[0].data
    assert (data.evs, data.stds) == (
        pytest.approx(1),
        pytest.approx(job[0].precision * math.sqrt(35 / 24)),
    )
    if std:
        with pytest.raises(KrausSeriesError, match=r"NaN or infinity.*linear extrapolator"):
            plan.reconstruct(results())


def test_what_runtimes_estimator_cannot_run_is_refused_before_paying():
    circuit = oscillator_circuit(1.0, num_qubits=1).measure_all(inplace=False)
    circuit.h(0)
    with pytest.raises(KrausSeriesError, match=r"mid-circuit measurement.*resilience_level = 0"):
        KrausSeriesEstimator(runtime.EstimatorV2(FakeManilaV2())).run([(circuit, "Z")])


@client_side
@pytest.mark.parametrize("kind", [KrausSeriesEstimator, KrausSeriesSampler])
def test_the_executor_is_refused_with_the_sampler_that_runs_on_it(kind):
    with pytest.raises(KrausSeriesError, match=r"qiskit_ibm_runtime\.Sampler\(mode\)"):
        kind(runtime.Executor(FakeManilaV2()))


def test_a_retry_is_a_new_task_to_an_executor_that_remembers():
    class Remembering(Executor):
        def __init__(self):
            self.known, self.broken = {}, True

        def submit(self, call, *arguments):
            key = arguments[2:]
            if key not in self.known:
                self.known[key] = future = Future()
                future.set_exception(OSError("worker lost")) if self.broken else future.set_result(
                    call(*arguments)
                )
            return self.known[key]

    job = KrausSeriesEstimator(executor=(executor := Remembering())).run([PUB])
    with pytest.raises(KrausSeriesError, match="worker lost"):
        job.result()
    executor.broken = False
    assert job.retry().result()[0].data.evs.shape == (3, 2)
