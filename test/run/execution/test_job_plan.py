"""The plan of a job on the default Estimator: in gates, yet it takes what was simulated."""

import pickle
import zipfile
from unittest.mock import Mock

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.primitives import PrimitiveResult, PubResult
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesPlan,
    LindbladEvolution,
    LindbladSystem,
    limits,
)
from qiskit_kraus_series.run.execution.adapters import DefaultAdapter

from ...cases import random_lindbladian
from ...circuits import ghz
from ...oracle import Z, evolve

CASE = random_lindbladian(4, 1)
TIMES = [0.5, 1.3]
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)
EXPECTED = np.trace(np.kron(Z, Z) @ evolve(*CASE, BELL, 0.5)).real


def evolved(time=0.5):
    circuit = ghz(2)
    circuit.append(LindbladEvolution(LindbladSystem(*CASE), time), range(2))
    return circuit


PUBS = [(evolved(), "ZZ"), (ghz(2), "XX", None, 0.1)]


@pytest.fixture(scope="module")
def job():
    return KrausSeriesEstimator(seed=1).run(PUBS)


def values(result):
    return [(pub.data.evs.tolist(), pub.data.stds.tolist()) for pub in result]


def without_metadata(results):
    return [PrimitiveResult([PubResult(pub.data) for pub in result]) for result in results]


def test_it_is_what_plan_shows_and_runs_elsewhere(job):
    assert str(job.plan) == str(KrausSeriesEstimator(seed=1).plan(PUBS))
    assert job.plan is job.plan
    assert "cx" in qasm3.dumps(job.plan.jobs[0][0].circuit)
    results = [AerEstimator().run(pubs).result() for pubs in job.plan.jobs]
    elsewhere = KrausSeriesEstimator(AerEstimator()).submit(job.plan, [None] * len(results))
    for result in (job.plan.reconstruct(results), elsewhere.result()):
        assert result[0].data.evs == pytest.approx(EXPECTED)


@pytest.mark.parametrize("way", ["itself", "file", "pickle"])
def test_it_takes_the_inner_results_and_gives_the_same_bits(job, way, tmp_path):
    expected, plan, inner = values(job.result()), job.plan, job.inner_results
    if way == "file":
        job.save(tmp_path / "plan")
        plan = KrausSeriesPlan.load(tmp_path / "plan")
    elif way == "pickle":
        plan = pickle.loads(pickle.dumps(plan))
    assert str(plan) == str(job.plan)
    assert values(plan.reconstruct(inner)) == expected
    assert values(plan.reconstruct(without_metadata(inner))) == expected
    for known in (inner, [None, inner[1]], [inner[0], None], [None, None]):
        again = KrausSeriesEstimator(seed=1).submit(plan, known)
        assert values(again.result()) == expected
        assert again.plan is plan
    with pytest.raises(KrausSeriesError, match="already submitted"):
        KrausSeriesEstimator().submit(plan)


def test_a_retry_gives_the_same_bits_and_shows_the_same_plan(job, monkeypatch):
    expected = values(job.result())
    with monkeypatch.context() as patch:
        patch.setattr(DefaultAdapter, "run", lambda *_: 1 / 0)
        failed = KrausSeriesEstimator(seed=1).run(PUBS)
        with pytest.raises(KrausSeriesError, match="ZeroDivisionError"):
            failed.result()
    again = failed.retry()
    assert values(again.result()) == expected
    assert str(again.plan) == str(failed.plan) == str(job.plan)
    assert values(failed.plan.reconstruct(again.inner_results)) == expected


def test_it_is_made_only_on_request_from_the_pubs_as_they_were(job, monkeypatch):
    circuit, generator = evolved(), np.random.default_rng(1)
    with monkeypatch.context() as patch:
        patch.setattr(
            "qiskit_kraus_series.run.primitives.estimator._plan_in_gates", in_gates := Mock()
        )
        lazy = KrausSeriesEstimator().run(PUBS)
        lazy.result()
        assert all(lazy.inner_results)
    in_gates.assert_not_called()
    later = KrausSeriesEstimator(seed=generator).run([(circuit, "ZZ"), PUBS[1]])
    circuit.clear()
    state = generator.bit_generator.state
    assert str(later.plan) == str(job.plan)
    assert generator.bit_generator.state == state


def test_without_a_plan_in_gates_it_is_the_simulated_one():
    levels = limits.GATE_LEVELS + 1
    case = random_lindbladian(levels, 2, num_jumps=1)
    circuit = QuantumCircuit(6)
    circuit.append(LindbladEvolution(LindbladSystem(*case), 0.01), range(6))
    pubs = [(circuit, "IIIIIZ")]
    with pytest.raises(KrausSeriesError, match="levels"):
        KrausSeriesEstimator().plan(pubs)
    job = KrausSeriesEstimator().run(pubs)
    assert values(job.result()) == values(job.plan.reconstruct(job.inner_results))


def test_gates_too_many_for_a_file_are_left_out(job, tmp_path, monkeypatch):
    job.save(tmp_path / "plan")
    with zipfile.ZipFile(tmp_path / "plan") as archive:
        monkeypatch.setattr(limits, "PLAN_BYTES", sum(m.file_size for m in archive.infolist()) - 1)
    job.save(tmp_path / "plan")
    plan = KrausSeriesPlan.load(tmp_path / "plan")
    assert values(job.result()) == values(plan.reconstruct(job.inner_results))


def test_results_that_two_plans_would_read_differently_need_their_metadata():
    estimator = KrausSeriesEstimator()
    plan, other = (estimator.plan([(evolved(time), "ZZ")]) for time in TIMES)
    results = [AerEstimator().run(pubs).result() for pubs in plan.jobs]
    plan._simulated = other
    assert plan.reconstruct(results)[0].data.evs == pytest.approx(EXPECTED)
    with pytest.raises(KrausSeriesError, match="Keep the metadata"):
        plan.reconstruct(without_metadata(results))
