"""Exact gradients in every kind of parameter."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector, library
from qiskit.quantum_info import SparsePauliOp, random_hermitian, random_unitary
from scipy.linalg import expm

from qiskit_kraus_series import (
    DiagonalContractionGate,
    DiagonalPhaseGate,
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    models,
)
from qiskit_kraus_series.planning import stages

from ..oracle import X, Y, Z, lowering, number
from .truth import a, assert_exact, b, c, chain, evolving, g, gradient_of, slopes_of, t, truth

LOSS = lowering(2)
RABI = LindbladSystem([0.3 * Z, [X, a / 2]], [LOSS], [g])


def around(gate):
    circuit = QuantumCircuit(3)
    circuit.unitary(random_unitary(8, seed=1), circuit.qubits)
    circuit.append(gate, range(gate.num_qubits))
    circuit.unitary(random_unitary(8, seed=2), circuit.qubits)
    return circuit


def twice():
    circuit = QuantumCircuit(1, global_phase=b)
    circuit.rx(a, 0)
    circuit.rz(a * b, 0)
    return circuit.to_gate()


STANDARD = library.get_standard_gate_name_mapping().values()
GATES = [gate for gate in STANDARD if gate.params and gate.name not in ("delay", "global_phase")]
GATES += [
    library.CRYGate(a, ctrl_state=0),
    library.MCPhaseGate(a, 2),
    library.RXGate(a).control(2, annotated=True),
    library.PauliEvolutionGate(SparsePauliOp(["XX", "ZZ"], [0.4, 1.7]), a),
    twice().control(1, annotated=False),
    DiagonalPhaseGate([a, 0.3, 2 * b, a]),
    DiagonalContractionGate([a, 1.0, b * a, -0.2]),
]


@pytest.mark.parametrize("gate", GATES, ids=lambda gate: gate.name)
def test_a_gate(gate):
    circuit = around(gate)
    assert_exact(circuit, "XZY", [0.4, 0.9, -1.3, 2.0][: circuit.num_parameters])


def test_an_evolution_gate_means_its_matrix():
    hamiltonian = SparsePauliOp(["X", "Z"], [0.8, 1.3])
    circuit = QuantumCircuit(1)
    circuit.append(library.PauliEvolutionGate(hamiltonian, a), [0])

    def value(x):
        state = expm(-1j * x[0] * hamiltonian.to_matrix())[:, 0]
        return (state.conj() @ Z @ state).real

    found = gradient_of((circuit, "Z", [0.7])).data.evs
    np.testing.assert_allclose(found, slopes_of(value, np.array([0.7])), atol=1e-7)


@pytest.mark.parametrize(
    "angle",
    [
        a**a - b,
        2**a * b**-1.5,
        (a + 1j * b).abs(),
        (a * b).sin() / a.cos() + b.tan(),
        -a.exp() * b.log() * a.sign(),
        a.arcsin() * b.arccos() + (a * b).arctan().conjugate(),
    ],
    ids=str,
)
def test_an_expression(angle):
    assert_exact(around(library.RYGate(angle)), "XZY", [0.3, 0.6])


def test_an_angle_takes_two_circuits():
    circuit = QuantumCircuit(2, global_phase=c)
    circuit.ry(a, 0)
    circuit.ry(b, 1)
    circuit.append(library.GlobalPhaseGate(a), [])
    found = assert_exact(circuit, "IZ", [0.3, 0.6, 1.0])
    assert found.metadata["num_circuits"] == 2


SYSTEMS = {
    "rabi": RABI,
    "phase of a drive": LindbladSystem(
        [Z, [LOSS, (1j * a).exp()], [LOSS.T, (-1j * a).exp()]], [LOSS], [g], hbar=0.5
    ),
    "root of a rate": LindbladSystem([[X, a]], [[LOSS, g**0.5]]),
    "root of a rate in Paulis": LindbladSystem(
        [["X", a]], [SparsePauliOp(["X", "Y"], np.array([g**0.5, 1j * g**0.5]))]
    ),
    "terms of a jump": LindbladSystem(X, [[LOSS, [Z, a + 1j * g]]], [0.4]),
    "all terms of a jump": LindbladSystem(X, [[[LOSS, a], [Z, g]]], [a]),
    "rates that rise and fall": LindbladSystem([[Y, a]], [LOSS, LOSS.T], [g, 0.3 - g]),
    "one parameter in all": LindbladSystem([[X, t * a]], [[LOSS, t.cos()], Z], [g + t, t**2]),
    "Pauli channel": LindbladSystem(None, ["XZ", "YI", "IZ"], [g, a, a * g]),
    "oscillator": LindbladSystem([[number(4), a]], [lowering(4)], [g]),
    "negative rate": LindbladSystem([[Z, a]], ["X", "Y"], [0.3, -g], allow_negative_rates=True),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("rate", [0.0, 0.25])
def test_times_rates_and_coefficients(name, rate):
    system = SYSTEMS[name]
    assert_exact(evolving(system), "XY"[-system.num_qubits :], [0.8, rate, 1.3])


@pytest.mark.parametrize(("rate", "time"), [(0.1, 0.0), (0.1, 1e-7), (1e-9, 6.0)])
def test_small_rates_and_times(rate, time):
    assert_exact(evolving(RABI), "Y", [2.0, rate, time])


def test_a_pauli_channel_run_backward():
    assert_exact(evolving(LindbladSystem(None, ["X", "Z"], [g, 0.2])), "Y", [0.3, -1.5])


def test_parameters_shared_by_gates_and_several_evolutions():
    inner = QuantumCircuit(1)
    inner.append(LindbladEvolution(RABI, t * a), [0])
    circuit = QuantumCircuit(2)
    circuit.ry(t + g, 0)
    circuit.append(inner.to_instruction(), [0])
    circuit.crx(a, 0, 1)
    circuit.append(LindbladEvolution(RABI, t), [1])
    circuit.append(LindbladEvolution(LindbladSystem(None, [LOSS]), 0.2), [1])
    found = gradient_of((circuit, "YZ", [0.9, 0.2, 0.7])).data.evs
    flat = circuit.decompose(inner.name)
    np.testing.assert_allclose(found, truth(flat, "YZ", [0.9, 0.2, 0.7]), atol=2e-6)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**31), st.sampled_from([0.0, 0.01, 0.7]), st.floats(0.1, 2))
def test_random_systems(seed, rate, time):
    first, second, third = (random_hermitian(4, seed=seed + k).data / 3 for k in range(3))
    jump = third @ first
    system = LindbladSystem([first, [second, a]], [jump, [first, [jump, b]]], [g, 0.3])
    assert_exact(evolving(system), "ZX", [0.5, -0.4, rate, time])


DRIVEN = LindbladSystem(
    [[Z, a], [LOSS, lambda s: np.exp(2j * s)], [LOSS.T, lambda s: np.exp(-2j * s)]],
    [[LOSS, lambda s: 1 + s / 2], [Z, a]],
    [g, lambda s: 0.1 * (1 + np.sin(s))],
)


@pytest.mark.parametrize(("rate", "time"), [(0.0, 0.25), (0.3, 0.0)])
def test_a_driven_system_and_its_start(rate, time):
    assert_exact(evolving(DRIVEN, start=b), "X", [0.7, 0.4, rate, time])


def test_a_time_beside_the_edge_of_a_pulse_and_at_the_end_of_its_samples():
    pulse = qutip.coefficient(np.array([1.0, 3, 3]), tlist=np.arange(3.0), order=0)
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(LindbladSystem([[X / 2, pulse]]), t), [0])
    times = np.array([1 - 1e-9, 1, 1 + 1e-9, 2])
    found = gradient_of((circuit, "Z", times[:, None])).data.evs[:, 0]
    np.testing.assert_allclose(found, -np.sin([1, 1, 1, 4]) * [1, 1, 3, 3], atol=1e-6)


def test_a_rate_of_a_sampled_jump_and_of_a_narrow_pulse():
    grid = np.linspace(0, 2, 9)
    sampled = qutip.coefficient(np.sqrt(1 + grid), tlist=grid)

    def narrow(s):
        return 100 * np.exp(-(((s - 0.7) / 1e-3) ** 2) / 2)

    circuit = QuantumCircuit(1)
    circuit.x(0)
    system = LindbladSystem(None, [[LOSS, sampled], [LOSS, narrow]], [a, g])
    circuit.append(LindbladEvolution(system, t), [0])
    exposures = np.array([1.5 + 1.5**2 / 2, 10 * np.sqrt(np.pi)])
    expected = 2 * np.exp(-exposures @ [0.1, 0.02]) * np.append(exposures, 0.1 * 2.5)
    found = gradient_of((circuit, "Z", [0.1, 0.02, 1.5])).data.evs
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_rounding_that_spoils_a_derivative_is_told():
    circuit = evolving(RABI)
    with pytest.warns(UserWarning, match="Rounding leaves the derivative in a"):
        gradient_of((circuit, "Y", [1.0, 0.1, 1e12]))
    with pytest.raises(KrausSeriesError, match="no digit"):
        gradient_of((circuit, "Y", [1e300, 0.1, 1e300]))
    assert not gradient_of((circuit, "Y", [1e-300] * 3)).data.evs[:2].any()


def test_units_do_not_matter():
    plain = gradient_of((evolving(RABI), "Y", [2.0, 0.3, 1.5])).data.evs
    scales = np.array([1e9, 1e9, 1e-9])
    system = LindbladSystem([0.3e9 * Z, [X, a / 2]], [LOSS], [g])
    found = gradient_of((evolving(system), "Y", [2.0, 0.3, 1.5] * scales)).data.evs
    np.testing.assert_allclose(found * scales, plain, atol=2e-6)


@pytest.mark.parametrize(
    ("system", "values"),
    [
        (RABI, [1.2, 0.5]),
        (LindbladSystem([[X, a]], [LOSS, Z], [1.0, g]), [0.6, 0.0]),
        (LindbladSystem([[X, a]], [[LOSS, [Z, g]]]), [0.6, 0.2]),
        # Qubit 1 keeps its level, so there are two steady states.
        (LindbladSystem([["ZX", a]], [np.kron(np.eye(2), LOSS), "ZI"], [g, 1.0]), [0.6, 0.7]),
    ],
)
def test_an_infinite_time(system, values):
    assert_exact(evolving(system), "ZY"[-system.num_qubits :], [*values, np.inf])


@pytest.mark.parametrize("levels", [3, 17])
def test_a_thermal_steady_state(levels):
    system = LindbladSystem([[number(levels), a]], [lowering(levels), lowering(levels).T], [1, g])
    circuit = QuantumCircuit(system.num_qubits)
    circuit.append(LindbladEvolution(system, np.inf), circuit.qubits)
    n = np.arange(levels)
    expected = slopes_of(lambda x: n @ x[1] ** n / (x[1] ** n).sum(), np.array([1.0, 0.3]))
    found = gradient_of((circuit, system.observable(number(levels)), [1.0, 0.3])).data.evs
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_steady_state_that_is_slow_to_come():
    system = LindbladSystem([[X, a / 2]], [LOSS], [g])
    found = gradient_of((evolving(system, np.inf), "Y", [1.0, 1e-5])).data.evs
    # ⟨Y⟩ = −2aγ/(γ² + 2a²).
    np.testing.assert_allclose(found, [1e-5, -1], atol=1e-6)


@pytest.mark.parametrize(
    "system",
    [LindbladSystem(None, [LOSS], [g]), LindbladSystem([[X, g]], [Z])],
    ids=["no loss", "a drive mixes two steady states"],
)
def test_a_limit_that_jumps_has_no_derivative(system):
    with pytest.raises(KrausSeriesError, match="no derivative"):
        gradient_of((evolving(system, np.inf), "Z", [0.0]))


STEPS = KrausSeriesEvolution(method="steps")


def test_steps():
    found = assert_exact(evolving(chain(3), synthesis=STEPS), "IZY", [0.8, 0.0, 0.7])
    assert found.metadata["method"] == "steps"
    assert found.metadata["step_error"] < 1e-5


def test_all_stages_take_the_same_steps(monkeypatch):
    circuit = evolving(chain(3), synthesis=STEPS).assign_parameters({a: 0.8, g: 0.2})
    pub = circuit, "IZY", [[0.6], [0.05]]
    whole = gradient_of(pub)
    monkeypatch.setattr(stages, "_NUMBERS", 1)
    apart = gradient_of(pub)
    assert apart.metadata["num_circuits"] == whole.metadata["num_circuits"]
    np.testing.assert_allclose(apart.data.evs, whole.data.evs, rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Steps leave")
@pytest.mark.parametrize(
    ("system", "settings"),
    [
        (chain(3), {"method": "steps", "steps": 2}),
        (LindbladSystem(number(4), [lowering(4)]), {"order": 1}),
    ],
)
def test_a_coarse_synthesis_gives_the_slope_of_its_own_values(system, settings):
    circuit = evolving(system, synthesis=KrausSeriesEvolution(**settings))
    label, count = "IXY"[-system.num_qubits :], circuit.num_parameters
    values, moves = np.full(count, 0.8), 1e-4 * np.array([np.eye(count), -np.eye(count)])
    above, below = (
        KrausSeriesEstimator().run([(circuit, label, values + moves)]).result()[0].data.evs
    )
    found = gradient_of((circuit, label, values)).data.evs
    np.testing.assert_allclose(found, (above - below) / 2e-4, atol=1e-5)


def test_many_qubits_with_a_lifetime_each():
    lifetimes = ParameterVector("T", 40)
    circuit = QuantumCircuit(40)
    circuit.x(circuit.qubits)
    circuit.append(LindbladEvolution(models.qubit_relaxation(list(lifetimes)), 1.0), circuit.qubits)
    observable = SparsePauliOp.from_sparse_list([("Z", [7], 1)], 40)
    found = gradient_of((circuit, observable, np.full(40, 2.0)))
    np.testing.assert_allclose(found.data.evs, -np.exp(-0.5) / 2 * np.eye(40)[7], atol=1e-6)
    assert found.metadata["num_circuits"] < 30
