"""The three public steps, and plans saved to a file."""

import json
import pickle
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult, StatevectorSampler
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladEvolution,
    limits,
)

from ..circuits import NUMBER, oscillator_circuit, oscillator_value
from ..doubles import SpyEstimator, SpySampler

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLAIN = QuantumCircuit(1, metadata={"owner": {1, 2}})
PLAIN.x(0)
PUBS = [(oscillator_circuit(), [[NUMBER], ["IIX"]], [0.5, 1.3]), (PLAIN, "Z")]
EXPECTED = [[oscillator_value(op, time) for time in (0.5, 1.3)] for op in (NUMBER, "IIX")]


def run_jobs(primitive, plan):
    return [primitive.run(job).result() for job in plan.jobs]


@pytest.mark.parametrize(
    ("primitive", "precision"), [(AerEstimator(), 0), (AerSampler(seed=1), 0.05)]
)
def test_generate_run_anywhere_reconstruct(primitive, precision, tmp_path):
    estimator = KrausSeriesEstimator(primitive, mitigate=True)
    plan = estimator.plan(PUBS, precision=precision)
    plan.save(tmp_path / "plan")
    loaded = KrausSeriesPlan.load(tmp_path / "plan")
    direct = estimator.run(PUBS, precision=precision).result()
    assert str(loaded) == str(plan)
    for result in (
        plan.reconstruct(run_jobs(primitive, loaded)),
        loaded.reconstruct(run_jobs(primitive, plan)),
    ):
        for found, expected in zip(result, direct, strict=True):
            assert np.array_equal(
                [found.data.evs, found.data.stds], [expected.data.evs, expected.data.stds]
            )
            assert found.metadata["shots"] == expected.metadata["shots"]


def test_a_submitted_job_is_finished_in_another_process(tmp_path):
    spy = SpyEstimator(AerEstimator(), held=True)
    job = KrausSeriesEstimator(spy).run(PUBS[:1])
    job.save(tmp_path / "plan")
    assert job.running()
    spy.release.set()
    np.savez(tmp_path / "job-0.npz", *(result.data.evs for result in spy.jobs[0].result()))
    code = """
import numpy as np
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit_kraus_series import KrausSeriesPlan
plan = KrausSeriesPlan.load("plan")
fetch = lambda id: [PubResult(DataBin(evs=e, stds=0 * e)) for e in np.load(f"{id}.npz").values()]
print(plan.reconstruct([PrimitiveResult(fetch(id)) for id in plan.job_ids])[0].data.evs.tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    np.testing.assert_allclose(json.loads(printed), EXPECTED, atol=1e-8)


def test_a_loaded_plan_runs_only_what_is_missing_and_only_when_asked(tmp_path):
    job = KrausSeriesEstimator(SpySampler(AerSampler(seed=1))).run(PUBS, precision=0.05)
    expected = job.result()[0].data.evs
    job.save(tmp_path / "plan")
    plan, spy = KrausSeriesPlan.load(tmp_path / "plan"), SpySampler(AerSampler(seed=1))
    estimator = KrausSeriesEstimator(spy)
    with pytest.raises(KrausSeriesError, match="already submitted"):
        estimator.submit(plan)
    with pytest.raises(KrausSeriesError, match="one per job"):
        estimator.submit(plan, [None])
    with pytest.raises(KrausSeriesError, match="made for an Estimator"):
        KrausSeriesEstimator().submit(plan)
    result = estimator.submit(plan, [None, *job.inner_results[1:]]).result()
    assert len(spy.calls) == 1
    assert np.array_equal(result[0].data.evs, expected)


def stored_results(name):
    """What the jobs of a fixture gave when it was written."""

    def field(value):
        return (
            BitArray(np.uint8(value["bits"]), value["size"])
            if isinstance(value, dict)
            else np.array(value)
        )

    stored = json.loads((FIXTURES / f"{name}.json").read_text())
    results = [
        PrimitiveResult(
            [PubResult(DataBin(**{k: field(v) for k, v in pub.items()})) for pub in job]
        )
        for job in stored["results"]
    ]
    return results, stored["expected"]


@pytest.mark.parametrize(
    "name",
    [
        "version-1-estimator",
        "version-1-shots",
        "version-2-estimator",
        "version-2-shots",
        "version-2-extrapolated",
        "version-3-inflated",
        "version-4-inflated",
        "version-4-interpolated",
    ],
)
def test_a_stored_file_gives_the_values_it_gave(name):
    plan = KrausSeriesPlan.load(FIXTURES / f"{name}.zip")
    results, expected = stored_results(name)
    assert plan.job_ids == [f"id-{n}" for n in range(len(results))]
    for result, (evs, stds) in zip(plan.reconstruct(results), expected, strict=True):
        np.testing.assert_allclose([result.data.evs, result.data.stds], [evs, stds], atol=1e-12)


def test_a_stored_file_keeps_its_price():
    plan = KrausSeriesPlan.load(FIXTURES / "version-4-interpolated.zip")
    price = plan.duration, plan.qpu_seconds, plan.device_error
    assert price == pytest.approx((5.8987e-6, 4.1098, 0.11437), rel=1e-4)


@pytest.mark.parametrize("name", ["version-1-sampler", "version-2-sampler"])
def test_a_stored_file_gives_the_samples_it_gave(name):
    results, expected = stored_results(name)
    bits = KrausSeriesPlan.load(FIXTURES / f"{name}.zip").reconstruct(results)[0].data.meas
    assert bits.get_counts() == expected


@pytest.mark.parametrize("name", ["version-1-estimator", "version-2-estimator"])
def test_a_stored_file_can_be_run_again(name):
    plan = KrausSeriesPlan.load(FIXTURES / f"{name}.zip")
    np.testing.assert_allclose(
        plan.reconstruct(run_jobs(AerEstimator(), plan))[0].data.evs, EXPECTED, atol=1e-8
    )


def test_a_samplers_plan_is_saved_too(tmp_path):
    plan = KrausSeriesSampler(seed=1).plan(
        [oscillator_circuit(1.3).measure_all(inplace=False)], shots=50
    )
    plan.save(tmp_path / "plan")
    results = run_jobs(AerSampler(seed=1), plan)
    loaded = KrausSeriesPlan.load(tmp_path / "plan")
    assert loaded.reconstruct(results)[0].data.meas == plan.reconstruct(results)[0].data.meas


def rewritten(target, circuits=None, **changes):
    with (
        zipfile.ZipFile(FIXTURES / "version-1-estimator.zip") as old,
        zipfile.ZipFile(target, "w") as new,
    ):
        members = {name: old.read(name) for name in old.namelist()}
        members["plan.json"] = json.dumps(json.loads(members["plan.json"]) | changes)
        members["circuits.qpy"] = circuits or members["circuits.qpy"]
        for name, data in members.items():
            new.writestr(name, data)
    return target


WHOLE = (FIXTURES / "version-1-estimator.zip").read_bytes()


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b'{"version": 1}',
        WHOLE[: len(WHOLE) // 2],
        WHOLE[:-10],
        WHOLE[:200] + b"\0" * 9 + WHOLE[209:],
    ],
    ids=["empty", "foreign", "half", "no end", "damaged"],
)
def test_a_broken_file_is_refused(data, tmp_path):
    (tmp_path / "plan").write_bytes(data)
    with pytest.raises(KrausSeriesError, match="truncated, damaged or not a saved"):
        KrausSeriesPlan.load(tmp_path / "plan")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 5}, "version 5, newer"),
        ({"format": "other"}, "not a saved"),
        ({"job_ids": []}, "damaged"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(changes, message, tmp_path):
    with pytest.raises(KrausSeriesError, match=message):
        KrausSeriesPlan.load(rewritten(tmp_path / "plan", **changes))


def test_results_are_reconstructed_even_if_qiskit_cannot_read_the_circuits(tmp_path):
    plan = KrausSeriesPlan.load(rewritten(tmp_path / "plan", circuits=b"QISKIT\xff" + b"\0" * 40))
    result = plan.reconstruct(stored_results("version-1-estimator")[0])
    np.testing.assert_allclose(result[0].data.evs, EXPECTED, atol=1e-8)
    with pytest.raises(KrausSeriesError, match="cannot read the plan's circuits"):
        len(plan.jobs)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    plan = KrausSeriesEstimator().plan(PUBS)
    (tmp_path / "plan").write_bytes(WHOLE)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(KrausSeriesError, match="No space left"):
        plan.save(tmp_path / "plan")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("plan", WHOLE)]
    plan.job_ids = [7]
    with pytest.raises(KrausSeriesError, match="job_ids must hold a string"):
        plan.save(tmp_path / "plan")
    with pytest.raises(KrausSeriesError, match="Could not read"):
        KrausSeriesPlan.load(tmp_path / "absent")


def test_results_that_do_not_match_are_refused():
    sampler = StatevectorSampler(seed=1)
    estimator = KrausSeriesEstimator(AerSampler())
    plan, twin = (
        estimator.plan([(oscillator_circuit(t), "ZZZ")], precision=0.1) for t in (1.3, 1.3001)
    )
    good = run_jobs(sampler, plan)

    def changed(change):
        return [
            PrimitiveResult([change(pub.data.kraus_series) for pub in result]) for result in good
        ]

    wrong = {
        "job\\(s\\), but": good + good,
        "should be a PrimitiveResult": [None] * len(good),
        "belongs to": run_jobs(sampler, twin),
        "is no PubResult": changed(lambda bits: bits),
        "has no 'kraus_series'": changed(lambda bits: PubResult(DataBin(meas=bits))),
        "has shape": changed(
            lambda bits: PubResult(DataBin(kraus_series=bits.reshape(1, *bits.shape)))
        ),
        "has 1 shots": changed(lambda bits: PubResult(DataBin(kraus_series=bits.slice_shots(0)))),
    }
    for message, results in wrong.items():
        with pytest.raises(KrausSeriesError, match=f"do not match the plan.*{message}"):
            plan.reconstruct(results)


def test_an_estimator_that_returns_nan_is_refused():
    plan = KrausSeriesEstimator().plan(PUBS[:1])
    (result,) = run_jobs(AerEstimator(), plan)
    result[2].data.evs[0] = np.nan
    with pytest.raises(KrausSeriesError, match="holds NaN"):
        plan.reconstruct(result)


@settings(max_examples=200)
@given(st.integers(0, len(WHOLE) - 1), st.integers(0, 8), st.binary(max_size=8))
def test_any_change_to_a_file_gives_the_same_plan_or_a_refusal(tmp_path_factory, start, cut, added):
    path = tmp_path_factory.getbasetemp() / "changed"
    path.write_bytes(WHOLE[:start] + added + WHOLE[start + cut :])
    with suppress(KrausSeriesError):
        plan = KrausSeriesPlan.load(path)
        result = plan.reconstruct(stored_results("version-1-estimator")[0])
        np.testing.assert_allclose(result[0].data.evs, EXPECTED, atol=1e-8)
        assert str(plan) == str(KrausSeriesPlan.load(FIXTURES / "version-1-estimator.zip"))


@pytest.mark.parametrize(
    "changes", [{"job_ids": [7]}, {"version": "1"}, {"contents": 3}, {"pubs": [[]]}]
)
def test_a_well_formed_archive_with_wrong_records_is_refused(changes, tmp_path):
    with pytest.raises(KrausSeriesError, match="damaged"):
        KrausSeriesPlan.load(rewritten(tmp_path / "plan", **changes))


def test_save_writes_nothing_that_load_would_refuse(tmp_path, monkeypatch):
    plan = KrausSeriesEstimator().plan(PUBS)
    plan.save(tmp_path / "plan")
    with zipfile.ZipFile(tmp_path / "plan") as archive:
        monkeypatch.setattr(limits, "PLAN_BYTES", sum(m.file_size for m in archive.infolist()) - 1)
    for call in (
        lambda: plan.save(tmp_path / "other"),
        lambda: KrausSeriesPlan.load(tmp_path / "plan"),
    ):
        with pytest.raises(KrausSeriesError, match="when unpacked; the limit"):
            call()
    assert not (tmp_path / "other").exists()


def test_what_the_first_release_pickled_still_opens():
    system, synthesis, trajectory = pickle.loads(
        (FIXTURES / "version-1-objects.pickle").read_bytes()
    )
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.append(LindbladEvolution(system, Parameter("t"), synthesis=synthesis), range(3))
    evs = KrausSeriesEstimator().run([(circuit, NUMBER, [0.5, 1.3])]).result()[0].data.evs
    np.testing.assert_allclose([evs, trajectory.evs[0]], [EXPECTED[0]] * 2, atol=1e-8)


def test_the_plans_and_primitives_that_it_pickled_still_run(tmp_path):
    try:
        stored = pickle.loads((FIXTURES / "version-1-plans.pickle").read_bytes())
    except (AttributeError, ImportError, TypeError) as error:
        if "kraus_series" in str(error):
            raise
        pytest.skip(f"This Qiskit does not read the pickles of the one that wrote them: {error}")
    exact, with_shots, estimator, sampler = stored
    for plan, primitive, atol in [
        (exact, AerEstimator(), 1e-8),
        (with_shots, AerSampler(seed=1), 0.5),
    ]:
        plan.save(tmp_path / "plan")
        result = KrausSeriesPlan.load(tmp_path / "plan").reconstruct(run_jobs(primitive, plan))
        np.testing.assert_allclose(result[0].data.evs, EXPECTED, atol=atol)
    np.testing.assert_allclose(estimator.run(PUBS).result()[0].data.evs, EXPECTED, atol=1e-8)
    assert sampler.run([PLAIN.measure_all(inplace=False)], shots=5).result()[
        0
    ].data.meas.get_counts() == {"1": 5}
