"""What the release with format version 2 pickled still opens, and gives the right values."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, PrimitiveResult, PubResult
from qiskit.quantum_info import DensityMatrix, SuperOp, partial_trace
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesPlan

from ..circuits import NUMBER, oscillator_circuit
from ..oracle import channel, circuit_channel, evolve
from .test_saved_plans import EXPECTED, PUBS, run_jobs

FIXTURES = Path(__file__).parents[1] / "fixtures"


def stored(name):
    try:
        return pickle.loads((FIXTURES / f"version-2-{name}.pickle").read_bytes())
    except (AttributeError, ImportError, TypeError) as error:
        if name not in ("plans", "evolution") or "kraus_series" in str(error):
            raise
        pytest.skip(f"This Qiskit does not read the pickles of the one that wrote them: {error}")


@pytest.mark.parametrize(
    ("name", "primitive"), [("exact", AerEstimator()), ("shots", AerSampler(seed=1))]
)
def test_a_plan_runs_and_is_saved(name, primitive, tmp_path):
    plan = stored("plans")[name]
    plan.save(tmp_path / "plan")
    loaded = KrausSeriesPlan.load(tmp_path / "plan")
    data = loaded.reconstruct(run_jobs(primitive, plan))[0].data
    assert str(loaded) == str(plan)
    assert (np.abs(data.evs - EXPECTED) < 4 * data.stds + 1e-8).all()


def test_a_jobs_plan_takes_its_results_and_runs_again():
    plan, jobs = stored("plans")["simulated"]
    results = [
        PrimitiveResult([PubResult(DataBin(evs=evs, stds=stds)) for evs, stds in job])
        for job in jobs
    ]
    again = KrausSeriesEstimator().submit(plan, [None] * len(jobs))
    for result in (plan.reconstruct(results), again.result()):
        np.testing.assert_allclose(result[0].data.evs, EXPECTED, atol=1e-8)


def test_both_primitives_run():
    estimator, sampler = stored("primitives")
    np.testing.assert_allclose(estimator.run(PUBS).result()[0].data.evs, EXPECTED, atol=1e-8)
    circuit = oscillator_circuit(1.3).measure_all(inplace=False)
    levels = sampler.run([circuit], shots=2000).result()[0].data.meas.array
    assert abs(levels.mean() - EXPECTED[0][1]) < 4 * levels.std() / np.sqrt(2000)


def test_the_series_of_each_route_gives_its_channel_and_circuits():
    for name, (case, series) in stored("series").items():
        assert f"KrausSeries by {series.method}" in repr(series)
        num_qubits = len(case[1][0]).bit_length() - 1
        if series.method == "steps":
            (term,) = series
            start = DensityMatrix.from_int(1, 2**term.circuit.num_qubits)
            ancillas = range(num_qubits, term.circuit.num_qubits)
            state = partial_trace(start.evolve(term.circuit), ancillas).data
            np.testing.assert_allclose(state, evolve(*case, np.eye(4)[1], 0.7), atol=0.02)
            continue
        channels = [SuperOp(series.to_channel()).data]
        if num_qubits <= 2:
            channels.append(circuit_channel(series, num_qubits))
        for found in channels:
            tolerance = series.truncation_error + 1e-9
            np.testing.assert_allclose(found, channel(*case, 0.7), atol=tolerance, err_msg=name)


def test_an_evolution_keeps_its_synthesis_and_runs():
    evolution = stored("evolution")
    assert (evolution.synthesis.dilation, evolution.synthesis.tolerance) == ("stinespring", 1e-10)
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.append(evolution, range(3))
    result = KrausSeriesEstimator().run([(circuit, NUMBER)]).result()
    assert result[0].data.evs == pytest.approx(EXPECTED[0][1])


def test_a_trajectory_keeps_its_values():
    trajectory = stored("trajectory")
    np.testing.assert_allclose(trajectory.evs[0], EXPECTED[0], atol=1e-8)
    assert "at 2 time(s)" in repr(trajectory)
