"""Drives, parameters, other generators, steady states and correlations, against QuTiP."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, SuperOp, random_statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qutip import QobjEvo, basis, destroy, sigmax, sigmay, sigmaz
from scipy.linalg import expm

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    simulate,
)

from .. import textbook
from ..cases import A2, A4, A8, N4, N8, random_lindbladian, series_of
from ..circuits import pauli, run
from ..doubles import CountingPassManager
from ..oracle import X, Y, Z, channel, circuit_channel, evolve, liouvillian, two_qubit_gates

SM, UP, A = destroy(2), basis(2, 1), destroy(5)
CAVITY, ATOM = textbook.modes(4, 2)
GRID = np.linspace(0, 4, 41)
PUMP, STOKES = (basis(3, k) * basis(3, 1).dag() for k in (0, 2))


def bump(center, width, height):
    return lambda t: height * np.exp(-(((t - center) / width) ** 2))


DRIVES = {
    "Landau-Zener": (
        [0.5 * sigmax(), [sigmaz(), lambda t: t]],
        [0.1 * SM],
        UP,
        np.linspace(-10, 10, 5),
    ),
    "STIRAP": (
        [[PUMP + PUMP.dag(), bump(6, 1.5, 8)], [STOKES + STOKES.dag(), bump(4, 1.5, 8)]],
        [PUMP],
        basis(3, 0),
        [0, 5, 10],
    ),
    "complex drive": (
        [
            A.dag() * A,
            [A, lambda t: 0.3 * np.exp(1j * t)],
            [A.dag(), lambda t, args: 0.3 * np.exp(-1j * t)],
        ],
        [0.4 * A],
        basis(5, 0),
        [0, 3],
    ),
    "square pulse": (
        [0.2 * sigmaz(), [sigmax(), lambda t: 1.5 * (1 < t < 2.2)]],
        [0.3 * SM],
        UP,
        [0, 1.5, 4],
    ),
    "gigahertz": (
        [1.6e10 * sigmaz(), [sigmax(), lambda t: 6e8 * np.cos(3.2e10 * t)]],
        [1e4 * SM],
        UP,
        [0, 3e-9],
    ),
    "modulated jumps": (
        sigmax(),
        [[SM, lambda t: np.cos(t)], QobjEvo([0.3 * sigmaz(), [SM, lambda t: 0.2j * t]])],
        UP,
        [0, 2],
    ),
    "samples": ([sigmaz(), [sigmax(), np.sin(GRID)]], [0.3 * SM], UP, GRID),
    "steps": (
        QobjEvo([sigmaz(), [sigmax(), np.sin(GRID)]], tlist=GRID, order=0),
        [0.3 * SM],
        UP,
        [0, 3.33],
    ),
    "args": (
        QobjEvo([sigmaz(), [sigmax(), lambda t, w: np.cos(w * t)]], args={"w": 2}),
        [],
        UP,
        [0, 2],
    ),
    "whole function": (QobjEvo(lambda t: sigmaz() + t * sigmay()), [0.3 * SM], UP, [0, 2]),
    "Pauli channel": (
        [[sigmaz(), lambda t: np.cos(t)]],
        [[sigmaz(), lambda t: 0.3 * t]],
        (UP + basis(2, 0)).unit(),
        [1, 2, 3],
    ),
    "modulated oscillator": (
        [[A.dag() * A, lambda t: np.exp(t)], 0.1 * (A.dag() * A) ** 2],
        [[A, lambda t: np.sin(t)], 0.2 * A.dag()],
        qutip.coherent(5, 1),
        [0, 1, 2],
    ),
    "charge": (
        [CAVITY.dag() * CAVITY, [CAVITY.dag() * ATOM + ATOM.dag() * CAVITY, lambda t: np.sin(t)]],
        [0.3 * CAVITY],
        textbook.fock([4, 2], [2, 1]),
        [0, 2],
    ),
}


def by_qutip(h, c_ops, state, times, e_ops):
    options = {
        "atol": 1e-12,
        "rtol": 1e-11,
        "nsteps": 10**7,
        "max_step": (times[-1] - times[0]) / 500,
    }
    return np.array(qutip.mesolve(h, state, times, c_ops, e_ops=e_ops, options=options).expect)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", DRIVES)
def test_a_drive(name):
    h, c_ops, state, times = DRIVES[name]
    observable = qutip.rand_herm(state.dims[0], density=1, seed=1)
    result = simulate(LindbladSystem(h, c_ops), state, times, observable, start=times[0])
    np.testing.assert_allclose(
        result.evs, by_qutip(h, c_ops, state, times, [observable]), atol=5e-7
    )
    assert 0 < result.metadata["integration_error"] < 1e-6


@pytest.mark.parametrize(
    "shape", [bump(873.3, 0.5, 1 / np.sqrt(np.pi)), lambda t: 0.5 * (873.3 < t < 874.3)]
)
@pytest.mark.parametrize("jump", [X, A2])
def test_a_late_pulse_a_thousandth_as_wide_as_the_run(shape, jump):
    result = simulate(LindbladSystem([[X, shape]], jump, 1e-12), "0", 1000, "Z")
    assert result.evs[0, 0] == pytest.approx(np.cos(1), abs=1e-7)


@given(st.integers(2, 5), st.integers(0, 10**6))
def test_random_drives_err_by_less_than_the_estimate(dim, seed):
    (h, (first, second), rates), w = random_lindbladian(dim, seed), 1 + seed % 5
    drive = [[first, lambda t: np.exp(1j * w * t)], [first.conj().T, lambda t: np.exp(-1j * w * t)]]
    system = LindbladSystem([h, *drive], [first, second], [rates[0], lambda t: np.cos(t) ** 2])
    state = random_statevector(dim, seed=seed).data
    result = simulate(system, state, 2.0, h, start=0.5)
    c_ops = [qutip.Qobj(np.sqrt(rates[0]) * first), [qutip.Qobj(second), lambda t: np.cos(t)]]
    terms = [qutip.Qobj(h), *([qutip.Qobj(op), f] for op, f in drive)]
    error = abs(
        result.evs[0, 0] - by_qutip(terms, c_ops, qutip.Qobj(state), [0.5, 2], [terms[0]])[0, 1]
    )
    assert (
        error
        < np.linalg.norm(h, 2)
        * (result.metadata["integration_error"] + result.metadata["truncation_error"])
        < 1e-6
    )


@pytest.mark.parametrize("time", [0.4, 30.0])
def test_a_modulated_oscillator_keeps_its_gates(time):
    system = LindbladSystem([[N8, lambda t: 2 + np.sin(t)]], A8, lambda t: 0.1 * (1.5 + np.cos(t)))
    assert max(two_qubit_gates(term.circuit) for term in series_of(system, time)) == 11


def test_qubits_with_their_own_drives_share_their_circuits():
    def circuits(size):
        drives = [[pauli("X", [q], size), bump(1, 1, 0.1 * (q + 1))] for q in range(size)]
        jumps = [pauli("X", [q], size) + 1j * pauli("Y", [q], size) for q in range(size)]
        observables = [pauli("Z", [q], size) for q in range(size)]
        result = simulate(
            LindbladSystem(drives, jumps, lambda t: t / 40), "1" * size, 2, observables
        )
        alone = simulate(LindbladSystem([[X, bump(1, 1, 0.3)]], A2, lambda t: t / 10), "1", 2, Z)
        assert result.evs[2, 0] == pytest.approx(alone.evs[0, 0])
        return result.metadata["num_circuits"]

    assert circuits(20) <= 2 * circuits(3)


def test_pieces_of_a_pulse_make_the_whole_on_our_sampler():
    system, circuit = LindbladSystem([[X, np.sin]], A2, 0.3), QuantumCircuit(1)
    circuit.append(LindbladEvolution(system, 1.0), [0])
    circuit.append(LindbladEvolution(system, 0.5, start=Parameter("s")), [0])
    expected = simulate(system, "0", 1.5, "Z").evs[0, 0]
    assert run((circuit, "Z", [1.0])).data.evs == pytest.approx(expected)
    bits = (
        KrausSeriesSampler(seed=1)
        .run([(circuit.measure_all(False), [1.0], 4000)])
        .result()[0]
        .data.meas
    )
    assert bits.expectation_values("Z") == pytest.approx(expected, abs=0.06)


G, K, T = Parameter("g"), Parameter("k"), Parameter("t")
SWEPT = {
    "general": (lambda g, k: ([Z, [X, g]], [A2], [k]), lambda g, k: (Z + g * X, [A2], [k])),
    "shift": (
        lambda g, k: ([[N4, 2 * g]], [[A4, k], A4.T], [1, 0.1]),
        lambda g, k: (2 * g * N4, [k * A4, A4.T], [1, 0.1]),
    ),
    "Pauli": (
        lambda g, k: (SparsePauliOp(["Z"], np.array([g])), ["Z"], k),
        lambda g, k: (g * Z, [Z], [k]),
    ),
}


@pytest.mark.parametrize("name", SWEPT)
def test_a_sweep_over_parameters_is_transpiled_once(name):
    system, numeric = LindbladSystem(*SWEPT[name][0](G, K)), SWEPT[name][1]
    circuit, size = QuantumCircuit(system.num_qubits), system.num_qubits
    circuit.h(range(size))
    circuit.append(LindbladEvolution(system, T), range(size))
    rows, observable = (
        [[0, 0, 1], [0.7, 0, 1], [0, 0.4, 1], [-0.3, 0.2, 2]],
        SparsePauliOp(["X" * size, "Y" * size, "Z" * size]),
    )
    states = [evolve(*numeric(g, k), np.ones(2**size) / 2 ** (size / 2), t) for g, k, t in rows]
    expected = [np.trace(observable.to_matrix() @ state).real for state in states]
    manager = CountingPassManager(generate_preset_pass_manager(1, basis_gates=["cx", "u"]))
    estimator = KrausSeriesEstimator(pass_manager=manager)
    np.testing.assert_allclose(
        estimator.run([(circuit, observable, rows)]).result()[0].data.evs, expected, atol=1e-7
    )
    before = manager.runs
    estimator.run([(circuit, observable, [0.5, 0.5, 0.5])]).result()
    assert manager.runs == before
    for row, value in zip(rows, expected):
        partly = circuit.assign_parameters({G: row[0], K: 2 * T}).assign_parameters(
            {T: Parameter("u")}
        )
        assert run((circuit.assign_parameters(row), observable)).data.evs == pytest.approx(
            value, abs=1e-7
        )
    assert run((partly, observable, [0.1])).data.evs == pytest.approx(
        run((circuit, observable, [-0.3, 0.2, 0.1])).data.evs
    )


def test_a_matrix_of_rates():
    jumps, rates = (
        [np.kron(A2, np.eye(2)), np.kron(np.eye(2), A2)],
        np.array([[1, 0.6j], [-0.6j, 0.5]]),
    )
    generator, one = 0, np.eye(4)
    for i, j in np.ndindex(2, 2):
        loss = jumps[j].T @ jumps[i]
        generator += rates[i, j] * (
            np.kron(jumps[j], jumps[i]) - (np.kron(one, loss) + np.kron(loss.T, one)) / 2
        )
    np.testing.assert_allclose(
        circuit_channel(series_of(LindbladSystem(None, jumps, rates), 0.7), 2),
        expm(0.7 * generator),
        atol=1e-7,
    )


@pytest.mark.parametrize(
    "case", [(X, [A2, Z], [0.5, -0.2]), (N4, [A4, A4.T], [0.5, -0.1]), (0 * X, [X, Z], [0.3, -0.2])]
)
def test_negative_rates_give_signed_weights(case):
    system = LindbladSystem(*case, allow_negative_rates=True)
    series, size = series_of(system, 0.8), system.num_qubits
    assert min(term.weight for term in series) < 0
    for found in (circuit_channel(series, size), SuperOp(series.to_channel()).data):
        np.testing.assert_allclose(found, channel(*case, 0.8), atol=1e-7)
    exact, noisy = (
        simulate(system, "+" * size, 0.8, "X" * size, estimator=e, precision=e and 0.03)
        for e in (None, AerSampler(seed=1))
    )
    assert abs(exact.evs - noisy.evs) < 4 * noisy.stds < 0.16
    circuit = QuantumCircuit(size)
    circuit.append(LindbladEvolution(system, 0.8), range(size))
    with pytest.raises(KrausSeriesError, match="signed weights give no samples"):
        KrausSeriesSampler().run([circuit.measure_all(False)]).result()


def test_an_inverse_pauli_lindblad_map():
    inverse = PauliLindbladMap.from_list([("XI", 0.1), ("ZZ", 0.2)]).inverse()
    assert simulate(
        LindbladSystem.from_pauli_lindblad_map(inverse), "00", 1, "ZI"
    ).evs == pytest.approx(np.exp(0.2))


@pytest.mark.parametrize("cutoff", [1e-6, -1])
def test_a_bloch_redfield_tensor(cutoff):
    a, state = destroy(3), qutip.coherent(3, 0.8)
    h = a.dag() * a - 0.1 * a.dag() ** 2 * a**2 + 0.2 * (a + a.dag())
    tensor = qutip.bloch_redfield_tensor(
        h, [(a + a.dag(), lambda w: 0.2 * w * (w > 0))], sec_cutoff=cutoff, fock_basis=True
    )
    system = LindbladSystem.from_liouvillian(tensor, allow_negative_rates=cutoff < 0)
    np.testing.assert_allclose(
        simulate(system, state, [0, 2], a).evs, by_qutip(tensor, [], state, [0, 2], [a]), atol=1e-7
    )


@pytest.mark.parametrize("form", [np.asarray, SuperOp])
def test_a_liouvillian_keeps_its_structure(form):
    series = series_of(LindbladSystem.from_liouvillian(form(liouvillian(2 * N8, [A8], [0.4]))), 1.3)
    assert (len(series), max(term.circuit.num_nonlocal_gates() for term in series)) == (8, 11)


@pytest.mark.parametrize(
    ("h", "c_ops"),
    [
        (sigmax(), [SM]),
        (A.dag() * A, [A, 0.5 * A.dag()]),
        (CAVITY.dag() * ATOM + ATOM.dag() * CAVITY, [10 * CAVITY, 0.1 * ATOM.dag()]),
        (CAVITY.dag() * ATOM + ATOM.dag() * CAVITY + ATOM + ATOM.dag(), [0.1 * CAVITY, 10 * ATOM]),
    ],
)
def test_the_steady_state(h, c_ops):
    state = qutip.rand_ket(h.dims[0], seed=1)
    limit, early = simulate(LindbladSystem(h, c_ops), state, [np.inf, 0]).states
    np.testing.assert_allclose(limit.data, qutip.steadystate(h, c_ops).full(), atol=1e-7)
    np.testing.assert_allclose(early.data, state.proj().full(), atol=1e-7)


def test_one_of_several_steady_states_follows_from_the_initial_one():
    state = np.array([0, 1, 2, 1]) / np.sqrt(6)
    (limit,) = simulate(LindbladSystem(None, A4 @ A4), state, np.inf).states
    np.testing.assert_allclose(limit.data, evolve(0 * N4, [A4 @ A4], [1], state, 60), atol=1e-8)
    np.testing.assert_allclose(
        simulate(LindbladSystem(Z, Z), [0.6, 0.8], np.inf, [X, Z]).evs[:, 0], [0, -0.28], atol=1e-9
    )


@pytest.mark.parametrize("wait", [0, 1.2, np.inf])
@pytest.mark.parametrize(
    ("h", "c_ops", "a", "b"),
    [
        (2 * sigmax(), [SM], SM.dag(), SM),
        (sigmax(), [SM], sigmay(), sigmaz()),
        (
            CAVITY.dag() * ATOM + ATOM.dag() * CAVITY,
            [CAVITY, 0.4 * CAVITY.dag()],
            CAVITY.dag(),
            CAVITY,
        ),
        (CAVITY.dag() * ATOM + ATOM.dag() * CAVITY, [CAVITY], CAVITY, CAVITY.dag()),
    ],
)
def test_a_correlation(h, c_ops, a, b, wait):
    state, taus, options = (
        basis(h.dims[0], [1] * len(h.dims[0])),
        [0, 0.5, 2],
        {"atol": 1e-12, "rtol": 1e-10},
    )
    then = (
        qutip.steadystate(h, c_ops)
        if wait == np.inf
        else qutip.mesolve(h, state, [0, wait], c_ops, options=options).states[-1]
    )
    expected = qutip.correlation_2op_1t(h, then, taus, c_ops, a, b, options=options)
    np.testing.assert_allclose(
        correlation(LindbladSystem(h, c_ops), state, taus, a, b, wait=wait).evs,
        [expected],
        atol=5e-7,
    )


@pytest.mark.parametrize(
    ("estimator", "precision"), [(AerEstimator(), 0), (AerSampler(seed=1), 0.02)]
)
def test_a_correlation_under_a_drive_on_other_primitives(estimator, precision):
    h, options = QobjEvo([[sigmax(), lambda t: np.sin(t)]]), {"atol": 1e-12, "rtol": 1e-10}
    expected = qutip.correlation_2op_2t(
        h, UP, [0, 1], [0, 1], [0.5 * SM], SM.dag(), SM, options=options
    )[1]
    found = correlation(
        LindbladSystem(h, [0.5 * SM]),
        UP,
        [0, 1],
        SM.dag(),
        SM,
        wait=1,
        estimator=estimator,
        precision=precision,
    )
    assert (np.abs(found.evs - expected) < 4 * found.stds + 1e-7).all()


def driven(f, **options):
    return lambda: simulate(LindbladSystem([Z, [X, f]], A2), "0", [1, 2], Y, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (driven(lambda t: 1 / (t < 1)), r"hamiltonian\[1\] raised ZeroDivisionError.* at t = 1\."),
        (
            driven(lambda t: np.nan if t > 1 else 0),
            r"hamiltonian\[1\] is NaN or infinite at t = 1\.0",
        ),
        (driven(lambda t: np.ones(2)), "must give one number.* at t = 0"),
        (driven(lambda t, args: args["w"]), "Give args through"),
        (
            driven(lambda t: 1j * (t >= 1)),
            r"not Hermitian at t = 1, mostly through .*hamiltonian\[1\]",
        ),
        (driven(np.ones(5)), "5 samples"),
        (driven(G), r"unbound parameter\(s\) g"),
        (driven(np.cos, start=1.5), "before start"),
        (
            driven(np.cos, synthesis=KrausSeriesEvolution(method="fused")),
            "needs constant operators",
        ),
        (driven(np.cos, synthesis=KrausSeriesEvolution(order=1)), "order needs constant"),
        (
            lambda: simulate(LindbladSystem(X, A2, np.cos), "0", 2),
            "rates must not be negative.* at t = 1.57.*allow_neg",
        ),
        (lambda: simulate(LindbladSystem([[X, np.cos]], A2), "0", np.inf), "depends on time"),
        (lambda: simulate(LindbladSystem(X), "0", np.inf), "no limit"),
        (
            lambda: simulate(
                LindbladSystem(np.diag([0, 1, 2]), np.diag([0, 1], 1)), np.ones(3) / 3**0.5, np.inf
            ),
            "no limit",
        ),
        (lambda: LindbladEvolution(LindbladSystem([[X, [0, 1]]]), 1), "array with no times"),
        (lambda: LindbladSystem(Z, X, K).assign_parameters([-1]), "must not be negative"),
        (lambda: correlation(LindbladSystem(Z, X), "0", [-1], X, X), "negative"),
    ],
)
def test_bad_input_names_the_entry_and_the_time(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
