"""At t = ∞ a slow rate is no conservation law, and padding is no oscillation."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator
from scipy.stats import unitary_group

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    simulate,
)

from ..oracle import X, Z, evolve, lowering, number


def move(dim, target, source):
    matrix = np.zeros((dim, dim))
    matrix[target, source] = 1
    return matrix


def chain(dim, detuning):
    """Levels from 1 up are coupled in a row, far from resonance, and 1 decays to 0."""
    hopping = np.diag([0.0] + [1.0] * (dim - 2), 1)
    energies = np.diag([0, *detuning * np.arange(dim - 1)])
    return energies + hopping + hopping.T, 0.1 * move(dim, 0, 1)


def rotated(basis, matrix):
    return basis @ matrix @ basis.conj().T


@pytest.mark.parametrize("dim", [3, 4, 6])
@pytest.mark.parametrize("detuning", [1e2, 1e3, 1e4, 1e6, 1e9, 1e12])
def test_a_chain_far_from_resonance_drains(dim, detuning):
    system = LindbladSystem(*chain(dim, detuning))
    found = simulate(system, np.eye(dim)[-1], np.inf, move(dim, 0, 0))
    np.testing.assert_allclose(found.evs, 1, atol=1e-7)


@pytest.mark.parametrize("detuning", [1e2, 1e4, 1e6])
def test_a_slow_rate_in_a_rotated_basis(detuning):
    basis = unitary_group.rvs(3, random_state=1)
    system = LindbladSystem(*(rotated(basis, op) for op in chain(3, detuning)))
    found = simulate(system, basis[:, 2], np.inf, rotated(basis, move(3, 0, 0)))
    np.testing.assert_allclose(found.evs, 1, atol=1e-6)


def test_a_slow_rate_branches_as_the_fast_ones_do():
    hamiltonian = np.pad(chain(3, 1e7)[0], (0, 1))
    system = LindbladSystem(hamiltonian, [move(4, 0, 1), move(4, 3, 1)], [0.01, 0.03])
    found = simulate(system, np.eye(4)[2], np.inf, [move(4, 0, 0), move(4, 3, 3)])
    np.testing.assert_allclose(found.evs[:, 0], [0.25, 0.75], atol=1e-7)


def test_a_slow_rate_among_many_levels_is_refused():
    with pytest.raises(KrausSeriesError, match="told from rounding"):
        simulate(LindbladSystem(*chain(15, 1e4)), np.eye(15)[-1], np.inf, move(15, 0, 0))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([3, 4, 5]))
def test_a_subspace_that_is_protected_up_to_rounding(seed, dim):
    basis, random = unitary_group.rvs(dim, random_state=seed), np.random.default_rng(seed)
    hamiltonian = rotated(basis, np.diag([0.7, 0.7, *random.uniform(1, 3, dim - 2)]))
    jumps = [rotated(basis, move(dim, level % 2, level)) for level in range(2, dim)]
    state = unitary_group.rvs(dim, random_state=seed + 1)[0]
    (found,) = simulate(LindbladSystem(hamiltonian, jumps), state, np.inf).states
    np.testing.assert_allclose(found.data, evolve(hamiltonian, jumps, None, state, 80), atol=1e-7)


@pytest.mark.parametrize("dim", [4, 14])
def test_dark_states_of_a_dense_jump(dim):
    basis = unitary_group.rvs(dim, random_state=2)
    jump, state = rotated(basis, lowering(dim) @ lowering(dim)), np.eye(dim)[0]
    (found,) = simulate(LindbladSystem(None, jump), state, np.inf).states
    np.testing.assert_allclose(found.data, evolve(None, [jump], None, state, 40), atol=1e-7)


@pytest.mark.parametrize("dim", [3, 5, 6])
@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()])
def test_padding_does_not_oscillate(dim, estimator):
    hamiltonian, state = number(dim) + np.eye(dim) / 2, np.ones(dim) / np.sqrt(dim)
    system = LindbladSystem(hamiltonian, lowering(dim))
    operators = [number(dim), lowering(dim)]
    found = simulate(system, state, [0.5, np.inf], operators, estimator=estimator)
    for column, time in zip(found.evs.T, [0.5, 60]):
        expected = evolve(hamiltonian, [lowering(dim)], None, state, time)
        np.testing.assert_allclose(column, [np.trace(op @ expected) for op in operators], atol=1e-7)


def test_padding_in_a_pub_with_a_parameter():
    rate = Parameter("rate")
    system = LindbladSystem(number(3) + np.eye(3) / 2, lowering(3), rate)
    circuit = QuantumCircuit(2)
    circuit.h(1)
    circuit.append(LindbladEvolution(system, np.inf), [0, 1])
    pub = circuit, system.observable(move(3, 0, 0)), [[0.5], [2]]
    np.testing.assert_allclose(KrausSeriesEstimator().run([pub]).result()[0].data.evs, 1, atol=1e-8)


@pytest.mark.parametrize(("levels", "photons"), [(3, 1), (4, 0), (4, 2), (5, 3)])
def test_jaynes_cummings_with_sigma_z(levels, photons):
    a = qutip.destroy(levels) & qutip.qeye(2)
    sm, sz = (qutip.qeye(levels) & op for op in (qutip.sigmam(), qutip.sigmaz()))
    hamiltonian = a.dag() * a + sz / 2 + 0.3 * (a.dag() * sm + sm.dag() * a)
    system, state = LindbladSystem(hamiltonian, a), qutip.basis([levels, 2], [photons, 0])
    steady = qutip.steadystate(hamiltonian, [a])
    np.testing.assert_allclose(simulate(system, state, np.inf).states[0], steady.full(), atol=1e-7)
    expected = qutip.correlation_2op_1t(hamiltonian, steady, [0, 1], [a], a, a.dag())
    found = correlation(system, state, [0, 1], a, a.dag(), wait=np.inf)
    np.testing.assert_allclose(found.evs[0], expected, atol=1e-5)


@pytest.mark.parametrize("detuning", [1e4, 1e8, 1e12])
def test_slowly_damped_coherences_die_out(detuning):
    (found,) = simulate(LindbladSystem(*chain(4, detuning)), "++", np.inf).states
    np.testing.assert_allclose(found.data, move(4, 0, 0), atol=1e-7)


def test_a_slow_oscillation_is_refused():
    hamiltonian = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 1e8]])
    with pytest.raises(KrausSeriesError, match=r"no limit|told from rounding"):
        simulate(
            LindbladSystem(hamiltonian), [1, 0, 0], np.inf, 1j * (move(3, 0, 1) - move(3, 1, 0))
        )


def test_a_slow_passage_over_a_barrier_is_not_taken_for_none():
    # Two wells, at the ends of a row of levels, under a weak hopping that joins all entries of ρ.
    down = np.diag([1.0] * 7 + [0.0] * 7, 1) + np.diag([0.0] * 7 + [1.0] * 7, -1)
    hopping = 0.01 * (np.eye(15, k=1) + np.eye(15, k=-1))
    with pytest.raises(KrausSeriesError, match="told from rounding"):
        simulate(
            LindbladSystem(hopping, [np.triu(down), np.tril(down), number(15)]),
            np.eye(15)[0],
            np.inf,
            number(15),
        )


def test_a_slow_decay_beside_fast_dephasing():
    # The drive moves population both ways at the rate 1e-7.
    found = simulate(LindbladSystem(X, [Z, lowering(2)], [1e7, 1e-10]), "0", np.inf, Z)
    np.testing.assert_allclose(found.evs, 1e-10 / (1e-10 + 2e-7), atol=1e-9)


def test_a_dark_state_in_single_precision():
    basis = unitary_group.rvs(3, random_state=3)
    operators = (
        rotated(basis, op).astype("complex64") for op in (np.diag([1, 1, 2]), move(3, 0, 2))
    )
    found = simulate(LindbladSystem(*operators), basis[:, 1], np.inf, rotated(basis, move(3, 1, 1)))
    np.testing.assert_allclose(found.evs, 1, atol=1e-5)
