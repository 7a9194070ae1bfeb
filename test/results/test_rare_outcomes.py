"""Error bars where an outcome is seen a few times, or never."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem, simulate

from ..cases import A2, A4
from ..oracle import X, evolve, number


@pytest.mark.parametrize(
    ("jump", "state", "time", "observable"),
    [
        (A2, [0, 1], 4.7, np.diag([1, -1])),
        (X, [1, 0], 0.01, np.diag([0, 1])),
        (A4, [0, 0, 0, 1], 1.6, np.diag([0, 0, 0, 1])),
        (A4, [0, 0, 0, 1], 5.8, SparsePauliOp(["IZ", "ZI", "ZZ"]).to_matrix()),
    ],
)
def test_few_counts_give_no_small_error_bar(jump, state, time, observable):
    exact = np.trace(observable @ evolve(0 * number(len(jump)), [jump], [1], state, time)).real
    for seed in range(25):
        sampler = StatevectorSampler(seed=seed)
        result = simulate(
            LindbladSystem(None, jump), state, time, observable, estimator=sampler, precision=0.05
        )
        assert abs(result.evs - exact) < 6 * result.stds < 0.3


@pytest.mark.parametrize(
    ("state", "observable", "change"),
    [("0", "Z", 2), ("000", np.diag(np.eye(8)[7]), 1), ("00", SparsePauliOp(["IZ", "ZZ"]), 4)],
)
def test_shots_that_all_agree_could_be_off_by_a_whole_shot(state, observable, change):
    system = LindbladSystem(number(2 ** len(state)))
    result = simulate(system, state, 1, observable, estimator=StatevectorSampler(), precision=0.05)
    assert result.stds[0, 0] == pytest.approx(change / result.metadata["shots"])


def test_one_or_two_counts_get_the_error_bar_of_six():
    system, seen = LindbladSystem(0.06 * X), set()
    for seed in range(10):
        sampler = StatevectorSampler(seed=seed)
        result = simulate(system, "0", 1, "Z", estimator=sampler, precision=0.05)
        step = 2 / result.metadata["shots"]
        seen.add(counts := round((1 - result.evs[0, 0]) / step))
        assert counts == 0 or result.stds[0, 0] > 2.4 * step
    assert {1, 2} <= seen


def test_noise_that_the_trace_shows_only_in_some_runs_is_in_stds():
    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.935, 0.065], [0, 1]])
    circuit = QuantumCircuit(1)
    circuit.ry(1.2, 0)
    circuit.append(LindbladEvolution(LindbladSystem(None, [[[0, 1], [0, 0]]]), 0.5), [0])
    found = []
    for seed in range(0, 60 * 10**6, 10**6):
        sampler = AerSampler(seed=seed, options={"backend_options": {"noise_model": noise}})
        job = KrausSeriesEstimator(sampler).run([(circuit, "Z")], precision=0.03)
        found.append([job.result()[0].data.evs, job.result()[0].data.stds])
    evs, stds = np.transpose(found)
    assert evs.std() < 1.2 * np.sqrt(np.mean(stds**2))
