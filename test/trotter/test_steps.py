"""Interacting sites with steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from ..circuits import pauli, run
from ..spins import as_qobj, free_fermions, sites, solved, transverse

MPS = {"backend_options": {"method": "matrix_product_state"}}


def random_local(size, seed):
    rng = np.random.default_rng(seed)
    words = [
        ("".join(rng.choice(list("XYZ"), 2)), [q, q + 1]) for q in range(size - 1) for _ in "ab"
    ]
    words += [(rng.choice(list("XYZ")), [q]) for q in range(size)]
    lower = [(x + 1j * y) / 2 for x, y in zip(sites("X", size), sites("Y", size))]
    jumps = [*lower, lower[0] + lower[1].adjoint(), pauli("ZZ", [1, 2], size)]
    hamiltonian = SparsePauliOp.from_sparse_list(
        [(*word, 0.6 * rng.normal()) for word in words], size
    )
    return LindbladSystem(hamiltonian, jumps, rng.uniform(0, 0.4, len(jumps)))


def stepped(steps=None):
    return KrausSeriesEvolution(method="steps", steps=steps)


def test_auto_takes_steps_only_where_no_exact_route_fits():
    system, observables = transverse(6), [*sites("Z", 6), pauli("XY", [2, 3], 6)]
    result = simulate(system, "+01+10", [1.0, 3.0], observables)
    error = np.abs(result.evs - solved(system, "+01+10", [1.0, 3.0], observables)).max()
    assert error < 3 * result.metadata["step_error"] < 1e-4
    assert result.metadata["method"] == system.analyze().method == "steps"
    assert result.metadata["truncation_error"] < 1e-8
    assert transverse(5).analyze().method == "numeric"


@pytest.mark.filterwarnings("ignore:Steps leave an error")
@settings(max_examples=12)
@given(
    st.integers(3, 7),
    st.integers(0, 10**6),
    st.sampled_from([1, 2, 5, (1, 2), (2, 4), (3, 4, 6)]),
    st.floats(0.3, 2.5),
)
def test_the_step_error_is_honest(size, seed, steps, time):
    system, observables = random_local(size, seed), [op for p in "XYZ" for op in sites(p, size)]
    result = simulate(system, "+01r0-1"[:size], time, observables, synthesis=stepped(steps))
    error = np.abs(result.evs - solved(system, "+01r0-1"[:size], [time], observables)).max()
    assert error <= 3 * result.metadata["step_error"] <= 300 * error


def test_gates_give_what_whole_channels_give():
    problem = random_local(3, 1), "+01", [0.5, 1.0], sites("Y", 3)
    whole, gates = (
        simulate(*problem, synthesis=stepped([3, 4, 6]), estimator=e)
        for e in (None, AerEstimator())
    )
    np.testing.assert_allclose(gates.evs, whole.evs, atol=1e-7)
    assert gates.metadata["steps"] == [3, 4, 6]


def test_the_plan_for_a_hundred_sites():
    circuit = QuantumCircuit(100)
    circuit.x(range(0, 100, 2))
    circuit.append(LindbladEvolution(models.xxz_chain(100, 0.5, 0.5, loss=0.2), 2.0), range(100))
    plan = KrausSeriesEstimator(AerSampler()).plan([(circuit, sites("Z", 100))], precision=0.05)
    assert plan.two_qubit_gates <= 5000
    assert plan.num_qubits <= 156
    assert plan.shots <= 20_000
    assert "step error" in str(plan)


def test_thirty_sites_match_free_fermions():
    system, expected = free_fermions("01" * 15, 0.2)
    result = simulate(
        system,
        "01" * 15,
        0.2,
        sites("Z", 30),
        estimator=AerSampler(seed=1, options=MPS),
        precision=0.1,
    )
    assert (
        np.abs(result.evs[:, 0] - expected) < 4 * result.stds[:, 0] + result.metadata["step_error"]
    ).all()


@pytest.mark.parametrize("estimator", [None, AerEstimator()])
def test_drives_and_parameters(estimator):
    base, field, g = models.ising_model(3, 1.0, loss=0.3), sum(sites("X", 3)), Parameter("g")
    system = LindbladSystem(
        [[base.hamiltonian, g], [field, np.cos]], base.jump_operators, base.rates
    )
    circuit = QuantumCircuit(3)
    circuit.append(LindbladEvolution(system, 1.0, synthesis=stepped([4, 6, 8])), range(3))
    evs = run((circuit, "IYI", [0, 0.8]), estimator).data.evs
    for value, found in zip((0, 0.8), evs):
        hamiltonian = [value * as_qobj(base.hamiltonian), [as_qobj(field), lambda t: np.cos(t)]]
        assert found == pytest.approx(
            solved(base, "000", [1], [SparsePauliOp("IYI")], hamiltonian)[0, 0], abs=1e-5
        )


def test_our_sampler_takes_one_count():
    system, circuit = transverse(3), QuantumCircuit(3)
    circuit.append(LindbladEvolution(system, 1.0, synthesis=stepped()), range(3))
    (result,) = KrausSeriesSampler(seed=1).run([circuit.measure_all(False)], shots=4000).result()
    found = np.bincount(result.data.meas.array.ravel(), minlength=8) / 4000
    np.testing.assert_allclose(found, solved(system, "000", [1], []).diagonal().real, atol=0.03)
    assert len(result.metadata["steps"]) == 1


def test_coarse_steps_warn():
    with pytest.warns(UserWarning, match="Steps leave an error of about .* precision 0.01"):
        simulate(transverse(3), "000", 2, "ZII", synthesis=stepped(2), precision=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stepped([2, 2]), "distinct counts"),
        (lambda: stepped(0), "at least 1"),
        (lambda: KrausSeriesEvolution(method="numeric", steps=2), "takes no steps"),
        (
            lambda: simulate(transverse(6), "0" * 6, np.inf, "Z" * 6),
            "Steps do not fit.*infinite time",
        ),
        (
            lambda: simulate(
                LindbladSystem(transverse(9).hamiltonian, [transverse(9).hamiltonian]),
                "+" * 9,
                1,
                "Z" * 9,
            ),
            "acts on the 9 qubits",
        ),
        (
            lambda: simulate(
                LindbladSystem(["X" * 9, "Z" + "X" * 8], "I" * 8 + "Z"), "+" * 9, 1, "Z" * 9
            ),
            "the term X0 X1",
        ),
        (
            lambda: simulate(
                transverse(6), "0" * 6, 0.1, "Z" * 6, estimator=StatevectorEstimator()
            ),
            "Steps reset",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
