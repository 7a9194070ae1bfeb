"""Reachable levels and conserved charges, against QuTiP and the dense channel."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, random_hermitian, random_statevector
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from .. import textbook
from ..cases import jaynes_cummings, random_lindbladian, series_of
from ..circuits import pauli, run
from ..doubles import SpyEstimator
from ..oracle import channel, circuit_channel, evolve, final_state, two_qubit_gates

PROBLEMS = {
    "one excitation": lambda: textbook.jaynes_cummings(20, 30),
    "coherent": lambda: textbook.jaynes_cummings(16, 4, alpha=2),
    "thermal": lambda: textbook.jaynes_cummings(8, 4, occupation=0.75),
    "driven cavity": lambda: textbook.driven_cavity(6, 3),
    "driven Kerr": lambda: textbook.driven_kerr(20, 3),
    "two-photon": lambda: textbook.two_photon(12, 3),
    "transmons": lambda: textbook.transmons(3),
    "Bose-Hubbard": lambda: textbook.bose_hubbard(3),
    "Heisenberg": lambda: textbook.heisenberg(5, 3),
}


def simulated(problem, **options):
    return simulate(LindbladSystem(*problem[:2]), *problem[2:], **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_textbook_problem(name):
    problem = PROBLEMS[name]()
    np.testing.assert_allclose(simulated(problem).evs, textbook.solved(*problem), atol=1e-6)


@pytest.mark.parametrize(("alpha", "gates"), [(0, 12), (2, 150)])
def test_the_gates_of_jaynes_cummings(alpha, gates):
    h, c_ops, state, _, e_ops = textbook.jaynes_cummings(16, 2, alpha)
    problem, spy = (h, c_ops, state, [0, 5], [*e_ops, c_ops[0]]), SpyEstimator(AerEstimator())
    np.testing.assert_allclose(
        simulated(problem, estimator=spy).evs, textbook.solved(*problem), atol=1e-6
    )
    assert max(two_qubit_gates(pub.circuit) for pub in spy.pubs[:8]) <= gates


@given(st.integers(5, 16), st.integers(0, 10**6), st.integers(0, 3))
def test_banded_observables_of_a_system_with_no_charge(dim, seed, band):
    case, state = random_lindbladian(dim, seed), random_statevector(dim, seed=seed).data
    observable = np.triu(np.tril(random_hermitian(dim, seed=seed).data, band), -band)
    found = simulate(LindbladSystem(*case), state, [1e-3, 0.7], observable).evs[0]
    np.testing.assert_allclose(
        found, [np.trace(observable @ evolve(*case, state, t)) for t in (1e-3, 0.7)], atol=2e-7
    )


@pytest.mark.parametrize("estimator", [None, AerEstimator()])
def test_coherence_with_a_level_that_no_operator_touches(estimator):
    h, c_ops, _, _, e_ops = textbook.bose_hubbard(2)
    state = sum(
        textbook.fock([3] * 3, numbers) for numbers in ([0, 0, 0], [1, 0, 0], [0, 1, 1])
    ).unit()
    problem = h, [0.3 * n for n in e_ops], state, [0, 1], c_ops[:2]
    np.testing.assert_allclose(
        simulated(problem, estimator=estimator).evs, textbook.solved(*problem), atol=1e-7
    )


def test_128_levels_with_a_charge():
    a, first, second = textbook.modes(32, 2, 2)
    h = a.dag() * a + sum(s.dag() * s + 0.2 * (a.dag() * s + s.dag() * a) for s in (first, second))
    problem = (
        h,
        [0.3 * a, 0.2 * a.dag(), 0.1 * first],
        textbook.fock([32, 2, 2], [3, 1, 0]),
        [0, 1],
        [a.dag() * a],
    )
    result = simulated(problem)
    np.testing.assert_allclose(result.evs, textbook.solved(*problem), atol=1e-6)
    assert "conserved charge" in result.metadata["route"]


def random_charged(dim, seed):
    """Levels in any order, with a jump down, one up by two, and one that keeps the charge."""
    rng = np.random.default_rng(seed)
    charges = rng.permutation(np.arange(dim) // rng.integers(2, 4))
    h, *jumps = rng.normal(size=(4, dim, dim, 2)) @ [1, 1j] / 2
    gaps = np.subtract.outer(charges, charges)
    return (
        (h + h.conj().T) * (gaps == 0),
        [j * (gaps == m) for j, m in zip(jumps, (-1, 2, 0))],
        [0.5, 0.1, 0.2],
        gaps,
    )


@given(st.integers(4, 20), st.integers(0, 10**6), st.sampled_from([0, 1, 2, 99]), st.booleans())
def test_random_charges_with_observables_of_any_band(dim, seed, band, gates):
    *case, gaps = random_charged(min(dim, 8) if gates else dim, seed)
    state = random_statevector(len(gaps), seed=seed).data
    observable = random_hermitian(len(gaps), seed=seed).data * (np.abs(gaps) <= band)
    result = simulate(
        LindbladSystem(*case), state, 0.7, observable, estimator=AerEstimator() if gates else None
    )
    assert result.evs[0, 0] == pytest.approx(
        np.trace(observable @ evolve(*case, state, 0.7)), abs=2e-7
    )


@pytest.mark.parametrize(
    "case", [jaynes_cummings(8), random_charged(16, 1)[:3]], ids=["Jaynes-Cummings", "shuffled"]
)
def test_a_charge_in_the_users_own_numbering(case):
    circuit = QuantumCircuit(4)
    circuit.u(1.0, 0.3, 0.2, range(4))
    circuit.append(LindbladEvolution(LindbladSystem(*case), 0.4), [2, 0, 3, 1])
    observable = SparsePauliOp.from_operator(random_hermitian(16, seed=1))
    for primitive in (None, AerEstimator()):
        found = run((circuit, observable[::16]), primitive).data.evs
        assert found == pytest.approx(
            final_state(circuit).expectation_value(observable[::16]), abs=1e-7
        )


def test_the_terms_of_a_charge_are_the_channel_and_cheaper_than_dense_ones():
    case = jaynes_cummings(8)
    series = series_of(case, 1.3, tolerance=1e-5)
    assert (
        np.abs(circuit_channel(series, 4) - channel(*case, 1.3)).max()
        <= series.truncation_error
        <= 1e-5
    )
    assert max(term.circuit.num_nonlocal_gates() for term in series) <= 100


def test_one_excitation_on_a_chain_of_eighty():
    hops = [(p + p, [q, q + 1], 0.5) for p in "XY" for q in range(11)]
    fields = [("Z", [q], 0.1) for q in range(80)] + [
        ("ZZ", [q, q + 1], 1e-3) for q in range(11, 79)
    ]
    loss = pauli("X", [0], 80) + 1j * pauli("Y", [0], 80)
    system = LindbladSystem(SparsePauliOp.from_sparse_list(hops + fields, 80), loss / 2, 0.3)
    result = simulate(system, "0" * 79 + "1", 2.0, [pauli("Z", [2], 80), pauli("XY", [0, 1], 80)])
    effective = np.eye(12, k=1) + np.eye(12, k=-1) - np.diag([0.15j] + [0] * 10 + [2e-3])
    amplitudes = qutip.Qobj(-2j * effective).expm().full()[:, 0]
    expected = [1 - 2 * abs(amplitudes[2]) ** 2, 2 * (amplitudes[0].conj() * amplitudes[1]).imag]
    np.testing.assert_allclose(result.evs[:, 0], expected, atol=1e-7)
    assert result.metadata["step_error"] == 0


def test_states_come_back_in_the_users_space():
    h, c_ops, state, _, _ = textbook.jaynes_cummings(100, 2)
    state = (state + textbook.fock([100, 2], [2, 0])).unit().proj()
    (found,) = simulate(LindbladSystem(h, c_ops), state, 3.0).states
    expected = qutip.mesolve(h, state, [0, 3], c_ops, options={"atol": 1e-11, "rtol": 1e-9})
    assert found.dims() == (2, 100)
    np.testing.assert_allclose(found.data, expected.states[-1].full(), atol=1e-6)


def test_only_some_blocks_are_restricted_and_a_dark_state_stays():
    a, sm, other = textbook.modes(6, 2, 2)
    h = a.dag() * sm + sm.dag() * a + other + other.dag()
    for numbers in ([1, 1, 0], [0, 0, 1]):
        problem = (
            h,
            [0.3 * a, 0.5 * other],
            textbook.fock([6, 2, 2], numbers),
            [0, 1],
            [a.dag() * a * other, sm.dag() * sm],
        )
        label = simulate(LindbladSystem(*problem[:2]), "".join(map(str, numbers)), *problem[3:])
        for result in (label, simulated(problem, estimator=StatevectorEstimator())):
            np.testing.assert_allclose(result.evs, textbook.solved(*problem), atol=1e-7)


def test_a_restricted_system_on_a_sampler():
    problem = textbook.jaynes_cummings(20, 4)
    result = simulated(problem, estimator=KrausSeriesEstimator(AerSampler(seed=1)), precision=0.02)
    assert (np.abs(result.evs - textbook.solved(*problem)) < 4 * result.stds + 2e-3).all()


def test_an_oscillator_drops_the_qubits_that_it_never_reaches():
    spy = SpyEstimator(AerEstimator())
    result = simulate(
        models.damped_oscillator(10, 1, 0.5), "3", 1.0, np.diag(np.arange(1024)), estimator=spy
    )
    assert result.evs[0, 0] == pytest.approx(3 * np.exp(-0.5))
    assert max(pub.circuit.num_qubits for pub in spy.pubs) == 3


@pytest.mark.parametrize("frequency", [1.0, 2.0**30])
def test_a_thermal_ladder_from_a_mixed_state(frequency):
    a, times = qutip.destroy(12), np.linspace(0, 3, 4)
    c_ops, state = [0.7 * a, 0.5 * a.dag()], qutip.thermal_dm(12, 0.5) / 2
    state += qutip.coherent_dm(12, 1) / 2
    n = qutip.num(12)
    result = simulated((frequency * n, c_ops, state, times, [n, a]))
    expected = textbook.solved(0 * n, c_ops, state, times, [n, a])
    expected[1] *= np.exp(-1j * frequency * times)
    np.testing.assert_allclose(result.evs, expected, atol=1e-5 if frequency > 1 else 1e-6)
    assert (result.metadata["num_circuits"] == len(times)) == (frequency == 1)
