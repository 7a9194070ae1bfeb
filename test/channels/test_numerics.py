"""The shared numerics against the oracle: Liouvillians, their propagation and Kraus operators."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, simulate
from qiskit_kraus_series.channels import kraus
from qiskit_kraus_series.channels.liouvillian import (
    commutator,
    dissipator,
    driven_terms,
    from_real_numbers,
    liouvillian,
    liouvillian_pattern,
    mirror_of,
    on_real_numbers,
    sector_liouvillian,
    sectors_of,
    without_shared_phase,
)
from qiskit_kraus_series.channels.propagation import Exponential, integrate, integration_steps
from qiskit_kraus_series.channels.sectors import Propagator
from qiskit_kraus_series.model.blocks import Matrices
from qiskit_kraus_series.model.forms import Entries
from qiskit_kraus_series.model.varying.coefficients import Coefficient
from qiskit_kraus_series.model.varying.drive import Drive

from .. import oracle

seeds = st.integers(0, 2**32 - 1)
GRIDS = {
    "even": np.linspace(0, 3, 13),
    "late and even": np.linspace(0.7321, 3, 9),
    "some of an even grid": np.linspace(0, 3, 101)[[6, 10, 10, 11, 64, 100]],
    "scattered": np.sqrt([0, 0.01, 2, 3, 7]),
}


def random_matrix(rng, dim):
    return (rng.normal(size=(dim, dim, 2)) @ [1, 1j]) * (rng.random((dim, dim)) < 0.6)


@st.composite
def equations(draw):
    rng = np.random.default_rng(draw(seeds))
    dim, count = draw(st.integers(2, 5)), draw(st.integers(0, 3))
    half = random_matrix(rng, dim)
    return half + half.conj().T, [random_matrix(rng, dim) for _ in range(count)], rng.random(count)


def true_liouvillian(hamiltonian, jumps, rates):
    """The oracle's Liouvillian, on ρ stacked by rows."""
    order = np.arange(hamiltonian.size).reshape(hamiltonian.shape).T.ravel()
    return oracle.liouvillian(hamiltonian, jumps, rates)[np.ix_(order, order)]


def block_of(hamiltonian, jumps, rates):
    return Matrices.of(Entries.from_dense(hamiltonian), [*map(Entries.from_dense, jumps)], rates)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(dense(found), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, Entries.from_dense])
@given(equations())
def test_the_liouvillian_is_the_same_from_every_form_of_operator(form, equation):
    hamiltonian, jumps, rates = equation
    found = liouvillian(form(hamiltonian), [*map(form, jumps)], rates)
    assert sparse.issparse(found) == (form is not np.asarray)
    assert_close(found, true_liouvillian(*equation))


@given(equations())
def test_a_batch_of_hamiltonians_gives_a_batch_of_liouvillians(equation):
    hamiltonian, jumps, rates = equation
    batch = np.array([hamiltonian, -2 * hamiltonian])
    expected = [true_liouvillian(own, jumps, rates) for own in batch]
    assert_close(liouvillian(batch, jumps, rates), expected)
    assert_close(
        commutator(batch) + sum(rate * dissipator(op, op) for op, rate in zip(jumps, rates)),
        expected,
    )


@given(seeds, st.booleans())
def test_the_terms_of_a_drive_sum_to_its_liouvillian(seed, is_dense):
    rng = np.random.default_rng(seed)
    a, b, c = (random_matrix(rng, 3) for _ in range(3))
    f, g, h = rng.normal(size=(3, 2)) @ [1, 1j]

    def terms(*pairs):
        return tuple((Entries.from_dense(op), Coefficient(value)) for op, value in pairs)

    hamiltonian, jump = terms((a, f), (a.conj().T, f.conjugate())), terms((b, g), (c, h))
    drive = Drive(hamiltonian, (jump,), (Coefficient(0.3),), Entries.of(3), False)
    found = sum(
        x.value * y.value * np.conj(z.value) * dense(matrix)
        for (x, y, z), matrix in driven_terms(drive, is_dense)
    )
    assert_close(found, true_liouvillian(f * a + (f * a).conj().T, [g * b + h * c], [0.3]))


@given(equations(), seeds)
def test_the_pattern_and_any_set_of_entries_agree_with_the_whole(equation, seed):
    block, expected = block_of(*equation), true_liouvillian(*equation)
    assert (liouvillian_pattern(block).toarray()[expected != 0] > 0).all()
    entries = np.random.default_rng(seed).permutation(len(expected))[: block.dim + 1]
    (sector,) = sectors_of(block, [entries], None)
    assert_close(sector_liouvillian(sector), expected[np.ix_(entries, entries)])


@given(equations())
def test_a_channel_is_the_same_in_real_numbers(equation):
    generator, dim = true_liouvillian(*equation), len(equation[0])
    mirror = mirror_of(np.arange(dim**2), dim)
    real = expm(on_real_numbers(generator, mirror))
    assert_close(from_real_numbers(real, mirror), expm(generator))
    rows = np.array([0, 1, dim])
    assert_close(from_real_numbers(real[rows], mirror, rows), expm(generator)[rows])
    assert mirror_of(rows[:2], dim) is None


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_coherences_of_a_damped_oscillator_share_its_frequency(form):
    whole = true_liouvillian(1024 * oracle.number(4), [oracle.lowering(4)], [1.0])
    generator = whole[np.ix_([1, 6, 11], [1, 6, 11])]
    centered, frequency = without_shared_phase(form(generator))
    assert frequency == 1024 and np.isrealobj(centered)
    assert_close(centered, generator.real)


@pytest.mark.parametrize(
    "method", ["__call__", "_by_chebyshev_series", "_by_squaring", "_by_steps"]
)
@given(equations(), st.sampled_from(sorted(GRIDS)), st.sampled_from([np.asarray, sparse.csr_array]))
def test_every_method_gives_the_exponential(method, equation, grid, form):
    generator, times = true_liouvillian(*equation), GRIDS[grid]
    generator[0, 0] -= 0.1  # The methods are not called for a generator that is zero.
    vectors = np.eye(len(generator), 3, dtype=complex)
    found = getattr(Exponential(form(generator)), method)(vectors, times)
    assert_close(found, expm(times[:, None, None] * generator) @ vectors)


def test_a_generator_too_large_to_write_out_is_propagated():
    decay = true_liouvillian(oracle.X, [oracle.lowering(2)], [0.5])
    exponential = Exponential(sparse.kron(sparse.eye_array(1000), decay, "csr"))
    vectors, times = np.random.default_rng(0).normal(size=(1000, 4, 20)), GRIDS["scattered"]
    expected = expm(times[:, None, None, None] * decay) @ vectors
    assert_close(exponential(vectors.reshape(4000, 20), times), expected.reshape(-1, 4000, 20))
    assert exponential.work(times, 20) < 4000**3 / 10


def test_a_slow_decay_keeps_its_digits_beside_a_fast_one():
    times = 1e9 * np.sqrt(np.arange(200))
    found = Exponential(np.diag([-1e-10, -1]))(np.ones((2, 1)), times)
    assert_close(found[:, 0, 0], np.exp(-1e-10 * times), 1e-14)


@given(equations(), st.lists(st.sampled_from(sorted(GRIDS)), min_size=1, max_size=3), seeds)
def test_a_propagator_takes_batches_of_times_in_any_order(equation, grids, seed):
    block, generator = block_of(*equation), true_liouvillian(*equation)
    (sector,) = sectors_of(block, [np.arange(len(generator))], None)
    wanted = np.array([0, 1, block.dim])
    propagator = Propagator(sector, block.scope, wanted)
    for grid in grids:
        for times in (np.random.default_rng(seed).permutation(GRIDS[grid]), 3 + GRIDS[grid]):
            assert_close(
                propagator(times), expm(times[:, None, None] * generator)[:, wanted], 1e-10
            )


@given(equations())
def test_a_modulated_liouvillian_is_integrated(equation):
    generator = true_liouvillian(*equation) / 4
    start = np.eye(len(generator), dtype=complex)
    found = integrate(lambda time, state: np.cos(time) * generator @ state, start, 1e-11)
    assert_close(found, expm(np.sin(1) * generator), 1e-9)


def test_a_late_square_pulse_is_integrated_without_its_edges():
    def slope(time, state):
        return -state if 1e6 < time < 1e6 + 1 else np.nan * state

    *_, solver = integration_steps(slope, np.ones(1), 1e6, 1.0, 1e-12)
    assert_close(solver.y, np.exp(-1), 1e-11)
    with pytest.raises(KrausSeriesError, match="changes too fast"):
        list(integration_steps(slope, np.ones(1), 1e6, 1.0, 1e-12, most_steps=1))


@given(equations())
def test_each_set_of_kraus_operators_gives_the_channel_back(equation):
    channel, dim = expm(true_liouvillian(*equation)), len(equation[0])
    choi = kraus.choi_tensor(channel)
    weights, operators = kraus.signed_kraus_operators(choi)
    assert_close(sum(w * np.kron(op, op.conj()) for w, op in zip(weights, operators)), channel)
    assert_close(kraus.kraus_sum(weights, operators), np.eye(dim))
    lower = np.tril(choi.reshape(channel.shape))
    for vectors in (kraus.factor_choi(lower[None])[:, 0], kraus.pivoted_choi_factor(lower, 1e-14)):
        assert_close(sum(np.kron(op, op.conj()) for op in vectors.reshape(-1, dim, dim)), channel)
    assert not len(kraus.pivoted_choi_factor(lower, 2.0))


@pytest.mark.parametrize("chance", [0.3, 1e-18])
def test_the_diamond_norm_bound_is_exact_for_a_pauli_error(chance):
    axis = (oracle.X + oracle.Y) / np.sqrt(2)
    change = chance * (np.kron(axis, axis.conj()) - np.eye(4))
    bound = kraus.diamond_norm_bound(kraus.choi_tensor(np.array([change / 2, change])))
    assert bound / chance == pytest.approx(2)


@pytest.mark.parametrize("shift", [0.0, -30.0, 0.5, 20j])
@pytest.mark.parametrize("damping", [0.0, 0.01, 5.0])
def test_the_series_keeps_its_digits_for_any_shape_of_spectrum(damping, shift):
    """Loss makes the Liouvillian of an oscillator far from normal."""
    a, times = oracle.lowering(8), np.array([0, 1e-9, 0.3, 2.0])
    generator = true_liouvillian(3 * a.T @ a + a + a.T, [a], [damping]) + shift * np.eye(64)
    found = Exponential(sparse.csr_array(generator))._by_chebyshev_series(np.eye(64) + 0j, times)
    for own, expected in zip(found, expm(times[:, None, None] * generator)):
        assert np.abs(own - expected).max() < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize(("frequency", "amplitude"), [(2.0, 0.3), (40.0, 1e-6)])
def test_a_driven_oscillator_is_integrated_within_its_claimed_error(frequency, amplitude):
    """It has enough levels for a rotating frame. Its drive is constant in the pump's frame."""
    a, times, pump = oracle.lowering(9), np.array([0.4, 3.0]), 0.9 * frequency
    number, state = a.T @ a, np.ones(9) / 3
    fixed = frequency * number + 0.02 * number @ number
    drive = [
        [amplitude * a, lambda t: np.exp(1j * pump * t)],
        [amplitude * a.T, lambda t: np.exp(-1j * pump * t)],
    ]
    found = simulate(LindbladSystem([fixed, *drive], [0.2 * a]), state, [0, *times], a + a.T)
    generator = true_liouvillian(fixed - pump * number + amplitude * (a + a.T), [a], [0.04])
    states = expm(times[:, None, None] * generator) @ np.outer(state, state).ravel()
    expected = 2 * (np.exp(-1j * pump * times) * (states @ a.T.ravel())).real
    error = np.abs(found.evs[0, 1:] - expected).max()
    assert error < found.metadata["integration_error"] < 1e-6


def test_an_even_grid_that_comes_in_many_calls_ends_up_in_steps(monkeypatch):
    a = qutip.destroy(24)
    generator = qutip.liouvillian(a.dag() * a + a + a.dag(), [0.3 * a]).to("csr").data_as()
    exponential, steps = Exponential(generator), []
    by_steps = exponential._by_steps
    monkeypatch.setattr(
        exponential, "_by_steps", lambda *given: steps.append(1) or by_steps(*given)
    )
    start = vectors = np.eye(24**2)[:, :100]
    for _ in range(20):
        (vectors,) = exponential(vectors, np.array([0.5]))
    assert 0 < len(steps) < 20
    np.testing.assert_allclose(vectors, expm(10 * generator.toarray()) @ start, atol=1e-11)
