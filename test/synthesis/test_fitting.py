"""Circuits that are fitted to matrices, and the dense terms that take them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp, SuperOp, random_unitary
from scipy.linalg import expm

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem
from qiskit_kraus_series.synthesis.fitting import dense_terms
from qiskit_kraus_series.synthesis.fitting.search import Line, fit_all, random_start, shortest_fit

from ..benchmarks.scheduled import ScheduledSampler
from ..cases import random_lindbladian
from ..device.forecast.devices import evolved, line
from ..oracle import evolve

BOND = Line((0, 2, 1), (0, 1, 2, 3), tuple(range(8)), is_traced=True)
THREE = Line((0, 1, 2), tuple(range(8)), tuple(range(8)))


def matrix_of(sketch, row):
    circuit = QuantumCircuit(3)
    sketch.template().append_to(circuit, range(3), iter(sketch.angles()[row]))
    return Operator(circuit).data


def channel_of(isometry):
    return SuperOp(Kraus(list(isometry.reshape(2, 4, 4)))).data


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1e-3, 0.1]))
def test_the_gates_apply_the_channel_within_the_bound_and_couple_only_neighbors(seed, residual):
    target = random_unitary(8, seed=seed).data[:, :4]
    sketch = fit_all(random_start(BOND), target[None], residual, residual).sketch(2)
    difference = channel_of(matrix_of(sketch, 0)[:, :4]) - channel_of(target)
    # The trace norm of the Choi state's error is a lower bound on the diamond norm.
    choi = difference.reshape(4, 4, 4, 4).swapaxes(1, 2).reshape(16, 16) / 4
    assert np.linalg.norm(choi, "nuc") - 1e-13 <= sketch.error[0] <= 2 * residual
    assert {op.qubits for op in sketch.ops if op.name == "cz"} == {(0, 2), (2, 1)}


def test_a_shape_that_is_too_short_for_one_target_grows_for_all():
    simple = SparsePauliOp(["IZZ", "XXI"], [1, 0.7]).to_matrix()
    start = shortest_fit(THREE, expm(-0.3j * simple), 5)
    assert len(start.ansatz.pairs) <= 5
    targets = np.array([expm(-0.5j * simple), np.eye(8), random_unitary(8, seed=1).data])
    sketch = fit_all(start, targets, 1e-9, 1e-6).sketch(3)
    for row, target in enumerate(targets):
        assert Operator(matrix_of(sketch, row)).equiv(target, atol=1e-5)
    assert shortest_fit(THREE, targets[2], 5) is None


def test_neighboring_targets_get_neighboring_gates_and_every_run_the_same():
    hamiltonian = random_lindbladian(8, 2)[0]
    targets = expm(-1j * hamiltonian * np.linspace(0.3, 0.31, 5)[:, None, None])
    first, again = (fit_all(random_start(THREE), targets, 1e-9, 1e-9).gates for _ in range(2))
    assert np.array_equal(first, again)
    assert np.abs(np.diff(first, axis=0)).max() < 0.1


def test_a_matrix_that_no_circuit_has_is_returned_with_its_error():
    found = fit_all(random_start(BOND), 1.1 * np.eye(8)[None, :, :4], 1e-9, 1e-6)
    assert found.residuals == pytest.approx([0.2], rel=0.01)


@pytest.mark.parametrize(("num_jumps", "gates"), [(0, 16), (1, 34)])
def test_a_dense_block_of_three_qubits_takes_no_swaps(num_jumps, gates):
    hamiltonian, jumps, rates = random_lindbladian(8, 3, num_jumps)
    system, observables = LindbladSystem(hamiltonian, jumps, 0.1 * rates), ["ZII", "IXI", "IZY"]
    estimator = KrausSeriesEstimator(ScheduledSampler(line(5, cz=2e-3), 1, loudness=0), seed=1)
    circuit = evolved(system, "101", method="numeric", tolerance=1e-3)
    job = estimator.run([(circuit, observables, [0.5])], precision=0.01)
    state = evolve(hamiltonian, jumps, 0.1 * rates, np.eye(8)[5], 0.5)
    expected = [np.trace(SparsePauliOp(label).to_matrix() @ state).real for label in observables]
    assert job.result()[0].data.evs == pytest.approx(expected, abs=0.035)
    assert job.plan.two_qubit_gates == gates


def test_only_the_heaviest_terms_are_fitted_where_all_would_take_too_long(monkeypatch):
    monkeypatch.setattr(dense_terms, "MOST_WIDE_FITS", 5)
    weights = np.array([[0.0, 0.1], [1.0, 0.5], [0.0, 0.0], [0.01, 0.01], [0.1, 0.3]])
    assert dense_terms.heaviest_terms(weights).tolist() == [1, 4, 0]
