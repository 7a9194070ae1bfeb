"""KrausSeriesEstimator around Estimators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, InverseModifier, Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import (
    BackendEstimatorV2,
    BaseEstimatorV2,
    EstimatorPub,
    ObservablesArray,
    StatevectorEstimator,
)
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    SuperOp,
    random_density_matrix,
    random_hermitian,
)
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_algorithms import VQE
from qiskit_algorithms.optimizers import COBYLA

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)
from qiskit_kraus_series.planning import stages

from ... import cases
from ...cases import BEYOND, OSCILLATOR, series_of
from ...circuits import DAMPED, NUMBER, UNIFORM, oscillator_circuit, oscillator_value, run
from ...doubles import CountingPassManager, SpyEstimator
from ...oracle import by_qutip, final_state

PAULI = models.pauli_channel({"XI": 0.1, "ZY": 0.3})


def line(size, level=2):
    return generate_preset_pass_manager(
        level,
        basis_gates=["cz", "rz", "sx", "x"],
        coupling_map=CouplingMap.from_line(size),
        seed_transpiler=1,
    )


@given(
    st.sampled_from([cases.random_closed_form, cases.random_shift, cases.random_lindbladian]),
    st.integers(2, 8),
    st.integers(0, 10**6),
)
def test_random_lindbladians_match_qutip(make, dim, seed):
    case, times = make(dim, seed), [0.0, 0.9]
    state = random_density_matrix(dim, rank=2, seed=seed).data
    observable = random_hermitian(dim, seed=seed).data
    result = simulate(LindbladSystem(*case), state, times, observable)
    np.testing.assert_allclose(result.evs[0], by_qutip(case, state, times, observable), atol=1e-6)


@pytest.mark.parametrize("primitive", [StatevectorEstimator, AerEstimator])
@pytest.mark.parametrize(
    "settings", [{}, {"method": "series"}, {"dilation": "stinespring"}, {"construction": "paper"}]
)
def test_the_oscillator_matches_qutip(primitive, settings):
    observable, times = SparsePauliOp(["XYZ", "IIX", "ZII", "III"], [1, -2, 0.5, 3]), [0.0, 1.3]
    result = run((oscillator_circuit(**settings), observable, times), primitive())
    expected = by_qutip(OSCILLATOR, UNIFORM, times, observable.to_matrix())
    np.testing.assert_allclose(result.data.evs, expected, atol=1e-6)
    assert not result.data.stds.any()


def test_a_six_qubit_thermal_kerr_oscillator():
    system = models.kerr_oscillator(6, 1.0, 0.4, 0.02, occupation=0.1)
    result = simulate(system, "000101", 0.1, np.diag(np.arange(64)))
    assert result.evs[0, 0] == pytest.approx(0.1 + 4.9 * np.exp(-0.04), abs=1e-6)
    assert "shift structure" in result.metadata["route"]


def test_backend_estimator_agrees_within_stds():
    primitive = BackendEstimatorV2(backend=AerSimulator(), options={"seed_simulator": 3})
    result = run((oscillator_circuit(1.3), ["IIX", "ZZI"]), primitive, precision=0.05)
    errors = result.data.evs - [oscillator_value(label, 1.3) for label in ("IIX", "ZZI")]
    assert (np.abs(errors) < 3 * result.data.stds).all()
    assert (result.data.stds <= 0.05 + 1e-12).all()


@pytest.mark.parametrize(
    ("observables", "values"),
    [
        ("IZ", [0.3, 0.5]),
        (["IZ", "XX"], [0.3, 0.5]),
        ([["IZ"], ["XX"], ["II"]], [[0.3, 0.5], [0.1, 2.0]]),
        (["IZ", "XX", "IZ"], [[0.3, 0.5], [0.1, 2.0], [0.3, 0.0]]),
        ([[Pauli("-YZ"), {"ZZ": 2, "IX": -1}]], np.arange(12).reshape(3, 2, 1, 2) / 5),
        (PauliList(["IZ", "YX"]), {"a": 0.3, "b": 0.5}),
        ([SparseObservable("0Z"), SparseObservable("+r")], [0.3, 0.5]),
        (ObservablesArray(["ZZ"]), np.zeros((0, 2))),
    ],
)
def test_pub_forms_broadcast_as_in_qiskit(observables, values):
    a, b = Parameter("a"), Parameter("b")
    circuit = QuantumCircuit(2)
    circuit.ry(a + 1, 0)
    circuit.cx(0, 1)
    circuit.append(LindbladEvolution(DAMPED, a * b + b.sin() ** 2), [1])
    pub = EstimatorPub.coerce((circuit, observables, values))
    rows = np.broadcast_to(pub.parameter_values.as_array([a, b]), (*pub.shape, 2))
    operators = np.broadcast_to(pub.observables.sparse_observables_array(), pub.shape)
    for form in (pub, (circuit, observables, values, 0.0)):
        data = run(form).data
        assert data.shape == data.evs.shape == data.stds.shape == pub.shape
        for index in np.ndindex(pub.shape):
            operator = SparsePauliOp.from_sparse_observable(operators[index])
            expected = final_state(circuit, rows[index]).expectation_value(operator)
            assert data.evs[index] == pytest.approx(expected.real, abs=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([None, 0, 3]))
def test_evolutions_anywhere_on_any_qubits(seed, level):
    rng = np.random.default_rng(seed)
    systems = [
        DAMPED,
        PAULI,
        LindbladSystem(*BEYOND["driven qubit"]),
        models.damped_oscillator(2, 1, 0.3),
    ]
    circuit = QuantumCircuit(4)
    for _ in range(3):
        for qubit in range(4):
            circuit.u(*rng.uniform(0, 3, 3), qubit)
        circuit.cx(*rng.permutation(4)[:2].tolist())
        system = systems[rng.integers(4)]
        synthesis = KrausSeriesEvolution(dilation=str(rng.choice(["sz-nagy", "stinespring"])))
        qubits = rng.permutation(4)[: system.num_qubits].tolist()
        circuit.append(LindbladEvolution(system, rng.uniform(0, 2), synthesis=synthesis), qubits)
        circuit.barrier()
    observables = [
        SparsePauliOp(["".join(rng.choice(list("IIIXYZ"), 4)) for _ in range(2)]) for _ in range(3)
    ]
    result = run((circuit, observables), pass_manager=None if level is None else line(11, level))
    expected = [final_state(circuit).expectation_value(op).real for op in observables]
    np.testing.assert_allclose(result.data.evs, expected, atol=1e-6)


def test_nested_and_repeated_evolutions():
    t = Parameter("t")
    inner = QuantumCircuit(2, name="h")
    inner.h(0)
    inner.append(LindbladEvolution(PAULI, t), [1, 0])
    inner.append(LindbladEvolution(DAMPED, 2 * t), [0])
    middle = QuantumCircuit(3)
    middle.append(inner.to_instruction().repeat(2), [2, 0])
    outer = QuantumCircuit(3)
    outer.append(middle, [1, 2, 0])
    flat = QuantumCircuit(3).compose(inner, [0, 1]).compose(inner, [0, 1])
    expected = final_state(flat, [0.4]).expectation_value(Pauli("IZZ")).real
    assert run((outer, "IZZ", [0.4])).data.evs == pytest.approx(expected)
    assert run((outer.assign_parameters([0.4]), "IZZ")).data.evs == pytest.approx(expected)


def test_a_cut_series_has_the_trace_of_its_terms():
    series = series_of(OSCILLATOR, 1.3, order=2)
    state = DensityMatrix(UNIFORM).evolve(SuperOp(series.to_channel()))
    result = run((oscillator_circuit(1.3, order=2), ["III", NUMBER]), mitigate=True)
    np.testing.assert_allclose(result.data.evs, [state.trace(), state.expectation_value(NUMBER)])
    assert result.metadata["truncation_error"] == pytest.approx(series.truncation_error)


@pytest.mark.parametrize("evolves", [True, False])
def test_observables_in_joules(evolves):
    circuit = oscillator_circuit(1.3)
    if not evolves:
        circuit.data.pop()
    evs = run((circuit, [1e-24 * NUMBER, {"IIX": 1e-12}])).data.evs
    expected = [oscillator_value(op, 1.3 * evolves) for op in (NUMBER, "IIX")]
    np.testing.assert_allclose(evs / [1e-24, 1e-12], expected)


def test_a_pub_without_an_evolution_gives_what_the_primitive_gives():
    circuit = efficient_su2(3, reps=1)
    circuit.metadata = {"name": "ansatz"}
    pub = circuit, [["ZXI"], [NUMBER]], np.linspace(0, 3, 24).reshape(2, 12), 0.01
    direct = StatevectorEstimator(seed=4).run([pub]).result()[0]
    for manager in (None, line(5)):
        estimator = KrausSeriesEstimator(StatevectorEstimator(seed=4), pass_manager=manager)
        first, second = estimator.run([pub, (oscillator_circuit(1.3), "IIZ")]).result()
        np.testing.assert_allclose(first.data.evs, direct.data.evs, atol=1e-10)
        assert direct.metadata.items() <= first.metadata.items()
        assert second.data.evs == pytest.approx(oscillator_value("IIZ", 1.3))


def test_the_result_comes_from_the_wrapped_primitive():
    class Halved(SpyEstimator):
        def run(self, pubs):
            job = super().run(pubs)
            for result in job.result():
                result.data.evs[...] /= 2
            return job

    assert isinstance(KrausSeriesEstimator(), BaseEstimatorV2)
    pub, expected = (oscillator_circuit(1.3), "IIX"), oscillator_value("IIX", 1.3)
    assert run(pub, Halved(AerEstimator())).data.evs == pytest.approx(expected / 2)
    assert run(pub, Halved(AerEstimator()), mitigate=True).data.evs == pytest.approx(expected)


def test_a_trajectory_is_one_pub_per_template_with_only_paulis():
    spy = SpyEstimator(AerEstimator())
    result = run((oscillator_circuit(), "0IZ", np.linspace(0.5, 5, 50)), spy)
    # The last term has one entry, so its circuit is the same at all times and runs once.
    assert [pub.shape for pub in spy.pubs] == [(50, 1)] * 7 + [(1, 1)]
    assert result.metadata["num_circuits"] == 351
    assert all(set("".join(pub.observables[0])) <= set("IXYZ") for pub in spy.pubs)


def test_a_pauli_channels_circuits_run_once_for_all_times():
    circuit = QuantumCircuit(2)
    circuit.append(LindbladEvolution(PAULI, Parameter("t")), [0, 1])
    spy, times = SpyEstimator(AerEstimator()), np.linspace(0, 3, 50)
    np.testing.assert_allclose(run((circuit, "ZZ", times), spy).data.evs, np.exp(-0.8 * times))
    assert [(pub.size, pub.circuit.num_parameters) for pub in spy.pubs] == [(1, 0)] * 4


@pytest.mark.parametrize("case", [OSCILLATOR, BEYOND["thermal"], BEYOND["driven qubit"]])
def test_an_optimizer_loop_transpiles_once(case):
    system = LindbladSystem(*case)
    circuit = QuantumCircuit(system.num_qubits)
    circuit.ry(Parameter("a"), range(system.num_qubits))
    circuit.append(LindbladEvolution(system, Parameter("t")), range(system.num_qubits))
    manager = CountingPassManager(line(5))
    estimator = KrausSeriesEstimator(pass_manager=manager)
    counts = []
    for values in ([0.1, 0.0], [0.7, 0.01], [0.2, 1.3], [0.3, 900.0]):
        label = "X" * system.num_qubits
        evs = estimator.run([(circuit, label, values)]).result()[0].data.evs
        assert evs == pytest.approx(
            final_state(circuit, values).expectation_value(Pauli(label)).real, abs=1e-7
        )
        counts.append(manager.runs)
    assert counts == counts[:1] * 4


def test_an_optimizer_loop_synthesizes_once_but_sees_a_changed_circuit(monkeypatch):
    calls, expand = [], stages.expand
    monkeypatch.setattr(stages, "expand", lambda *args: calls.append(args) or expand(*args))
    estimator, circuit = KrausSeriesEstimator(), oscillator_circuit(1.3)
    for angle in (0.0, 1e-11, 0.4):
        circuit.unitary(np.diag([1, np.exp(1j * angle)]), 0)
        for _ in range(2):
            evs = estimator.run([(circuit, "IIX")]).result()[0].data.evs
            assert evs == pytest.approx(final_state(circuit).expectation_value(Pauli("IIX")).real)
    assert len(calls) == 1


def test_a_small_device_gets_terms_with_one_ancilla():
    result = run((oscillator_circuit(1.3), "IIX"), pass_manager=line(4))
    assert result.data.evs == pytest.approx(oscillator_value("IIX", 1.3))
    with pytest.raises(KrausSeriesError, match="ancillas included"):
        run((oscillator_circuit(1.3), "IIX"), pass_manager=line(3))


def test_vqe():
    ansatz = QuantumCircuit(2)
    ansatz.ry(Parameter("a"), 0)
    ansatz.append(LindbladEvolution(DAMPED, 1.0), [0])
    ansatz.ry(Parameter("b"), 1)
    solver = VQE(KrausSeriesEstimator(), ansatz, COBYLA(maxiter=120), initial_point=[2.0, 2.0])
    energy = solver.compute_minimum_eigenvalue(SparsePauliOp(["IZ", "ZI"])).eigenvalue
    assert energy == pytest.approx(-2 * np.exp(-0.5), abs=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: StatevectorEstimator(seed=seed),
        lambda seed: StatevectorEstimator(seed=np.random.default_rng(seed)),
        lambda seed: AerEstimator(options={"run_options": {"seed_simulator": seed}}),
        lambda seed: SpyEstimator(StatevectorEstimator(seed=seed)),
    ],
)
def test_stds_are_never_understated_even_when_every_pub_gets_the_same_noise(make):
    pub = oscillator_circuit(1.3, num_qubits=2), "ZZ"
    results = [run(pub, make(seed), precision=0.02).data for seed in range(100)]
    scatter, stds = np.std([data.evs for data in results]), results[0].stds
    assert 0.7 * stds < scatter < 1.15 * stds
    assert stds <= 0.02


def test_the_primitives_default_precision_is_scaled_like_any_other():
    result = run((oscillator_circuit(1.3), "IIZ"), StatevectorEstimator(default_precision=0.03))
    assert KrausSeriesEstimator().default_precision == 0
    assert 0.02 < result.data.stds <= 0.03 == result.metadata["target_precision"]


def test_an_unknown_default_precision_is_read_from_the_results():
    spy = SpyEstimator(StatevectorEstimator(default_precision=0.03))
    total = sum(term.weight for term in series_of(OSCILLATOR, 1.3))
    assert run((oscillator_circuit(1.3), "IIZ"), spy).data.stds == pytest.approx(0.03 * total)


def in_control_flow():
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop(range(2)):
        circuit.append(LindbladEvolution(DAMPED, 1.0), [0])
    return circuit


def with_operation(operation, measure=False):
    circuit = QuantumCircuit(1)
    circuit.append(operation, [0])
    return circuit.measure_all(inplace=False) if measure else circuit


TIMED = with_operation(LindbladEvolution(DAMPED, Parameter("t")))


@pytest.mark.parametrize(
    ("pub", "message"),
    [
        (TIMED, "A PUB is a tuple"),
        ((TIMED, "Z", [1.0, -1.0]), "time is negative"),
        ((TIMED, "Z", [np.nan]), "parameter_values.*NaN"),
        ((TIMED, SparsePauliOp("Z", np.nan), [1.0]), "observables holds NaN"),
        ((TIMED, "Z", [1.0], np.nan), "precision holds NaN"),
        ((with_operation(LindbladEvolution(DAMPED, 1 / Parameter("t"))), "Z", [0.0]), "time"),
        ((with_operation(LindbladEvolution(DAMPED, 1.0), measure=True), "Z"), "circuit measures"),
        ((in_control_flow(), "Z"), "inside control flow"),
        (
            (
                with_operation(AnnotatedOperation(LindbladEvolution(DAMPED, 1), InverseModifier())),
                "Z",
            ),
            "modifier",
        ),
    ],
)
def test_bad_pubs_are_refused_by_run_itself(pub, message):
    with pytest.raises(KrausSeriesError, match=message):
        KrausSeriesEstimator().run([pub])


@pytest.mark.parametrize(
    ("pub", "error"),
    [
        ((TIMED, "ZZ", [1]), ValueError),
        ((TIMED, "Z"), ValueError),
        ((TIMED, np.eye(2), [1]), TypeError),
    ],
)
def test_malformed_pubs_raise_what_qiskit_raises(pub, error):
    with pytest.raises(error):
        KrausSeriesEstimator().run([pub])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"primitive": AerSimulator()}, "primitive must be a V2"),
        ({"pass_manager": [PassManager()]}, "pass_manager must be"),
        ({"pass_manager": AerSimulator()}, "pass_manager must be"),
        ({"executor": 4}, "executor must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(KrausSeriesError, match=message):
        KrausSeriesEstimator(**options)
