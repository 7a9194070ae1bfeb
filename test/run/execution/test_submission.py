"""Refused jobs, lost replies and outages, on a stand-in for Runtime's service."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from hypothesis import given
from hypothesis import strategies as st
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_kraus_series import KrausSeriesError, KrausSeriesEstimator, KrausSeriesPlan
from qiskit_kraus_series.run.execution import remote

from ...circuits import oscillator_circuit
from ...oracle import final_state
from .test_paid_jobs import PUB, Job, Service

CIRCUIT = oscillator_circuit(num_qubits=1)
EXPECTED = final_state(CIRCUIT, [1.3]).expectation_value(SparsePauliOp("Z")).real
pytestmark = pytest.mark.filterwarnings("error::UserWarning:test")


class Cloud:
    """``faults`` holds what happens to the next submissions."""

    def __init__(self, *faults):
        self.faults = list(faults)
        self.paid = []
        self.offline = False

    def reach(self):
        if self.offline:
            raise ConnectionError("no route")

    def accept(self, pubs, tags):
        fault = self.faults.pop(0) if self.faults else None
        if fault != "refused":
            job = Job(self, len(self.paid), AerSampler(seed=1).run(pubs).result())
            job.tags = list(tags)
            job.end("DONE")
            self.paid.append(job)
        self.offline = fault == "outage"
        if fault == "interrupt":
            raise KeyboardInterrupt
        if fault:
            raise IBMRuntimeError("Failed to run program")
        return job

    def jobs(self, job_tags):
        self.reach()
        return [job for job in self.paid if set(job_tags) <= set(job.tags)]


def on(cloud, tags=("mine",)):
    """Runtime's Sampler on this service, and the Estimator around it."""

    class Sampler(runtime.SamplerV2):
        def run(self, pubs):
            return cloud.accept(pubs, self.options.environment.job_tags)

    backend = GenericBackendV2(3, noise_info=False, seed=1)
    backend.service = cloud
    sampler = Sampler(backend, {"environment": {"job_tags": list(tags)}})
    return sampler, KrausSeriesEstimator(sampler)


def start(estimator):
    return estimator.run([(CIRCUIT, "Z", [1.3])], precision=0.05)


def assert_right(job):
    data = job.result()[0].data
    assert abs(data.evs - EXPECTED) < 4 * data.stds


class Flaky(Service):
    """Its second submission raises."""

    def __init__(self, error):
        super().__init__()
        self.error = error

    def run(self, pubs, shots=None):
        if len(self.jobs) == 1 and self.error:
            error, self.error = self.error, None
            raise error
        return super().run(pubs)


def test_a_refusal_is_told_at_once_and_at_saving_and_the_rest_can_follow(tmp_path):
    service = Flaky(RuntimeError("queue is full"))
    with pytest.warns(UserWarning, match=r"(?s)not fully submitted.*queue is full.*id-0") as told:
        job = KrausSeriesEstimator(service).run([PUB], precision=0.05)
    assert told[0].filename == __file__
    with pytest.warns(UserWarning, match="saved, but not fully submitted"):
        job.save(tmp_path / "plan")
    assert KrausSeriesPlan.load(tmp_path / "plan").job_ids[:2] == ["id-0", None]
    again = job.retry()
    assert job.retry() is again
    job.save(tmp_path / "plan")
    service.finish()
    assert again.result()[0].data.evs.shape == (3, 2)
    assert again.plan.job_ids == [inner.job_id() for inner in service.jobs]


def test_paid_jobs_are_kept_where_warnings_are_errors(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    service = Flaky(ValueError("not ISA"))
    with pytest.raises(UserWarning) as caught:
        KrausSeriesEstimator(service).run([PUB], precision=0.05)
    service.finish()
    assert caught.value.job.plan.job_ids[0] == "id-0"
    assert KrausSeriesPlan.load(next(tmp_path.iterdir())).job_ids[0] == "id-0"


@pytest.mark.parametrize("error", [TimeoutError("no reply"), IBMRuntimeError("Failed to run")])
def test_a_job_that_cannot_be_looked_for_is_sent_again_only_on_request(error):
    service = Flaky(error)
    estimator = KrausSeriesEstimator(service)
    with pytest.warns(UserWarning, match="may exist"):
        job = estimator.run([PUB], precision=0.05)
    service.finish()
    with pytest.warns(UserWarning, match="may exist"):
        job = job.retry()
    with pytest.raises(KrausSeriesError, match=r"(?s)may exist.*submit\(job.plan, results\)"):
        job.result()
    assert len(service.jobs) == 1
    with pytest.warns(UserWarning, match="sent again, though it may exist"):
        job = estimator.submit(job.plan, job.inner_results)
    service.finish()
    assert job.result()[0].data.evs.shape == (3, 2)
    assert len(service.jobs) == len(job.plan.jobs)


def test_a_lost_reply_is_made_up_for_by_a_tag_beside_the_users():
    sampler, estimator = on(cloud := Cloud("lost"))
    job = start(estimator)
    assert_right(job)
    (paid,) = cloud.paid
    assert job.plan.job_ids == ["id-0"]
    assert paid.tags[0] == "mine"
    assert len(paid.tags) == 2
    assert sampler.options.environment.job_tags == ["mine"]
    with pytest.warns(UserWarning, match="exists as id-0"):
        paid.value = job.inner_results[0]
        assert_right(estimator.submit(job.plan, [None]))
    assert len(cloud.paid) == 1


@pytest.mark.parametrize("way", ["retry", "file", "file without results", "pickle"])
def test_a_job_is_not_sent_again_until_the_service_answers(way, tmp_path):
    _, estimator = on(cloud := Cloud("outage"))
    with pytest.warns(UserWarning, match="may exist, with the tag 'kraus-"):
        job = start(estimator)
        job.save(tmp_path / "plan")

    def resume():
        if way == "retry":
            return job.retry()
        if way == "pickle":
            return estimator.submit(pickle.loads(pickle.dumps(job.plan)), [None])
        plan = KrausSeriesPlan.load(tmp_path / "plan")
        assert plan.job_ids == [None]
        return estimator.submit(plan, [None] if way == "file" else None)

    with pytest.warns(UserWarning, match="does not answer"):
        resume()
    cloud.offline = False
    assert_right(resume())
    assert len(cloud.paid) == 1


def test_a_found_job_that_has_failed_is_sent_again():
    _, estimator = on(cloud := Cloud("outage"))
    with pytest.warns(UserWarning, match="may exist"):
        job = start(estimator)
    cloud.offline = False
    cloud.paid[0].state = "ERROR"
    assert_right(job.retry())
    assert job.plan.job_ids == ["id-1"]


def test_an_interrupt_during_submission_keeps_the_way_to_the_job(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    _, estimator = on(cloud := Cloud("interrupt"))
    with pytest.raises(KeyboardInterrupt):
        start(estimator)
    assert_right(estimator.submit(KrausSeriesPlan.load(next(tmp_path.iterdir())), [None]))
    assert len(cloud.paid) == 1


def test_a_full_list_of_tags_is_left_as_it_is():
    _, estimator = on(cloud := Cloud("lost"), tags="abcdefgh")
    with pytest.warns(UserWarning, match="may exist"):
        start(estimator).retry()
    assert [job.tags for job in cloud.paid] == [list("abcdefgh")]


@given(st.lists(st.sampled_from(["refused", "lost", "outage"]), max_size=4))
def test_retrying_through_any_faults_pays_once(faults):
    _, estimator = on(cloud := Cloud(*faults))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        job = start(estimator)
        while not all(job.plan.job_ids):
            with pytest.raises(KrausSeriesError, match="Failed to run program"):
                job.result()
            cloud.offline = False
            job = job.retry()
    assert_right(job)
    assert len(cloud.paid) == 1


class Outages:
    """A job that ends after ten hours, on its own clock, and is out of reach in these spans."""

    def __init__(self, spans):
        self.spans = spans
        self.now = 0.0

    def status(self):
        if any(start <= self.now < end for start, end in self.spans):
            raise ConnectionError("no route")
        return "DONE" if self.now >= 36_000 else "QUEUED"

    def result(self):
        while self.status() != "DONE":
            self.now += 10
        return "result"

    def wait(self, pause):
        self.now += pause
        return False

    def fetch(self, monkeypatch):
        clock = SimpleNamespace(monotonic=lambda: self.now)
        monkeypatch.setattr(remote, "time", clock)
        return remote.RemoteJob(self).fetch(self)


@pytest.mark.filterwarnings("ignore:A job cannot be reached")
@pytest.mark.parametrize(
    "spans",
    [[(10, 20), (5000, 5010)], [(9000, 12_000)], [(0, 3400), (3500, 6900), (7000, 10_400)]],
)
def test_patience_counts_from_the_last_contact(spans, monkeypatch):
    assert Outages(spans).fetch(monkeypatch) == "result"


@pytest.mark.filterwarnings("ignore:A job cannot be reached")
def test_the_wait_ends_an_hour_after_the_last_contact(monkeypatch):
    job = Outages([(10, 20), (5000, np.inf)])
    with pytest.raises(remote.Unreachable):
        job.fetch(monkeypatch)
    assert 8600 <= job.now < 8700
