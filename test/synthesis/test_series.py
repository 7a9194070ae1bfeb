"""Term circuits, weighted and filtered, against exp(t·Liouvillian)."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector, SuperOp
from scipy.linalg import expm
from scipy.stats import binom

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    estimate_order,
    models,
    simulate,
    truncation_bound,
)

from .. import cases
from ..cases import A2, A4, BEYOND, CLOSED_FORM, I4, N4, N8, OSCILLATOR, rotated, series_of
from ..oracle import X, Z, channel, circuit_channel, evolve, liouvillian, operators_of, padded

SEEDS = st.integers(0, 10**6)
TIMES = st.sampled_from([0.0, 1e-6, 1e-3, 0.3, 1.3, 7.0, 200.0])


def check(case, time, **settings):
    series = series_of(case, time, **settings)
    hamiltonian, jumps, rates = case
    expected = channel(padded(hamiltonian), [padded(jump) for jump in jumps], rates, time)
    size = (len(hamiltonian) - 1).bit_length()
    assert series.truncation_error <= settings.get("tolerance", 1e-8) + 1e-11
    for found in (circuit_channel(series, size), SuperOp(series.to_channel()).data):
        assert np.abs(found - expected).max() <= series.truncation_error + 1e-10
    return series


@pytest.mark.parametrize("method", ["auto", "series", "fused", "numeric"])
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_the_papers_class(name, method):
    series = check(CLOSED_FORM[name], 1.3, method=method)
    assert method in ("auto", series.method)


@pytest.mark.parametrize("name", BEYOND)
def test_beyond_the_paper(name):
    assert check(BEYOND[name], 1.3).method == "numeric"


@pytest.mark.parametrize("name", [*CLOSED_FORM, "thermal", "driven qubit", "exciton transport"])
def test_stinespring_is_one_unfiltered_circuit(name):
    (term,) = check({**CLOSED_FORM, **BEYOND}[name], 1.3, dilation="stinespring")
    assert (term.weight, term.filter_qubits) == (1, ())


@pytest.mark.parametrize("case", [OSCILLATOR, BEYOND["thermal"], CLOSED_FORM["rotated oscillator"]])
def test_the_papers_constructions(case):
    check(case, 1.3, construction="paper")


@given(st.integers(2, 6), SEEDS, TIMES)
def test_random_members_of_the_class(dim, seed, time):
    assert check(cases.random_closed_form(dim, seed), time).method == "fused"


@given(st.integers(2, 5), SEEDS, TIMES, st.sampled_from(["sz-nagy", "stinespring"]))
def test_random_shift_structures(dim, seed, time, dilation):
    check(cases.random_shift(dim, seed), time, dilation=dilation)


@given(st.integers(2, 4), SEEDS, TIMES, st.sampled_from([1e-8, 1e-3]))
def test_random_lindbladians(dim, seed, time, tolerance):
    check(cases.random_lindbladian(dim, seed), time, tolerance=tolerance)


@given(st.sampled_from([4, 8]), SEEDS, st.sampled_from([1e-9, 1e-6, 1e-4, 1e-2]))
def test_unitaries_near_the_identity_keep_their_digits(dim, seed, time):
    check(cases.random_lindbladian(dim, seed, num_jumps=0), time)


@given(
    st.dictionaries(
        st.text("IXYZ", min_size=3, max_size=3), st.floats(0.01, 1), min_size=1, max_size=4
    ),
    st.floats(-0.5, 3),
)
def test_random_pauli_channels_forward_and_backward(rates, time):
    series = series_of(models.pauli_channel(rates), time)
    expected = channel(None, [Pauli(label).to_matrix() for label in rates], rates.values(), time)
    assert all(term.circuit.num_qubits == 3 and not term.filter_qubits for term in series)
    np.testing.assert_allclose(circuit_channel(series, 3), expected, atol=1e-10)
    np.testing.assert_allclose(SuperOp(series.to_channel()).data, expected, atol=1e-10)


@pytest.mark.parametrize("dilation", ["sz-nagy", "stinespring"])
def test_pauli_noise_under_a_commuting_hamiltonian(dilation):
    system = LindbladSystem(
        SparsePauliOp(["XYI", "IYZ", "III"], [0.7, -0.3, 2]), ["XII", "ZZX"], 0.2
    )
    series = series_of(system, 1.3, dilation=dilation)
    assert series.method == "pauli"
    for found in (circuit_channel(series, 3), SuperOp(series.to_channel()).data):
        np.testing.assert_allclose(found, channel(*operators_of(system), 1.3), atol=1e-12)


@pytest.mark.parametrize("basis", [lambda case: case, rotated])
def test_two_coupled_modes_take_a_rate_each(basis):
    case = basis(
        (
            np.kron(N4, np.eye(2)) + 3 * np.kron(I4, Z),
            [np.kron(A4, np.eye(2)), np.kron(I4, A2)],
            [0.3, 0.8],
        )
    )
    assert not LindbladSystem(*case).analyze().relations["condition 3"].holds
    assert len(check(case, 1.3, method="fused")) == 8
    whole = series_of(case, 1.3, method="fused", order=4)
    np.testing.assert_allclose(circuit_channel(whole, 3), channel(*case, 1.3), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "count"),
    [("oscillator", 4), ("cycle with L^4 = 16", 4), ("clock and cycle", 16), ("dihedral group", 8)],
)
def test_nilpotent_jumps_and_groups_end_the_series(name, count):
    series = series_of(CLOSED_FORM[name], 50.0, method="series")
    assert len(series) == count
    assert series.truncation_error < 1e-12


def test_commuting_jumps_merge_by_multinomials():
    case = (0 * I4, [N4, np.diag([2.0, 1, 5, 3])], [0.02, 0.01])
    assert len(series_of(case, 1.0, method="series", order=5)) == math.comb(5 + 2, 2)


def test_terms_merge_down_to_the_rank():
    assert len(series_of(CLOSED_FORM["dihedral group"], 1.3)) == 4
    assert len(series_of((N8, [N8], [1.0]), 1.3)) == 8
    assert len(check((0 * I4, [cases.CYCLE, I4[[1, 0, 2, 3]]], [0.3, 0.2]), 1.3)) == 10


def test_the_series_method_uses_one_ancilla_per_jump_and_one_more():
    series = series_of(OSCILLATOR, 1.3, method="series")
    assert [term.circuit.num_qubits for term in series] == [3 + m + 1 for m in range(8)]


@pytest.mark.parametrize("strength", [30, 1000, 1e6])
@pytest.mark.parametrize("case", [(N8, [N8], [1 / 49]), rotated((N4, [N4], [1 / 9])), OSCILLATOR])
def test_strong_dephasing_and_long_times(case, strength):
    series = series_of(case, strength)
    size = (len(case[0]) - 1).bit_length()
    assert sum(term.weight for term in series) <= 2**size + 1e-6
    np.testing.assert_allclose(circuit_channel(series, size), channel(*case, strength), atol=1e-7)


def test_1024_levels_do_not_overflow():
    series = series_of(models.damped_oscillator(10, 2.0, 0.4), 1.3)
    assert series.truncation_error <= 1e-8
    term = series[400]
    state = Statevector.from_int(1000, 2**term.circuit.num_qubits).evolve(term.circuit)
    expected = binom.pmf(400, 1000, 1 - np.exp(-0.52))
    assert term.weight * abs(state.data[600]) ** 2 == pytest.approx(expected, rel=1e-8)


def jump(to, source):
    return np.outer(np.eye(3)[to], np.eye(3)[source])


@pytest.mark.parametrize(
    ("hamiltonian", "fast", "slow"),
    [
        (None, [jump(1, 2)], [jump(0, 1)]),
        (None, [jump(1, 2), jump(2, 1)], [jump(0, 1), jump(0, 2)]),
        (None, [np.diag([1, -1, 1])], [jump(0, 2)]),
        (1e7 * (jump(1, 2) + jump(2, 1)), [jump(1, 2)], [jump(0, 1), jump(0, 2)]),
    ],
)
def test_a_slow_leak_survives_beside_rates_1e17_times_faster(hamiltonian, fast, slow):
    system = LindbladSystem(hamiltonian, fast + slow, [1e7] * len(fast) + [1e-10] * len(slow))
    times = np.array([0, 1e-7, 1, 3e9, 1e10])
    result = simulate(system, [0, 0, 1], times, jump(0, 0))
    np.testing.assert_allclose(result.evs[0], -np.expm1(-1e-10 * times), atol=2e-8)


def test_rounding_in_a_huge_frequency_is_reported():
    system = LindbladSystem(SparsePauliOp(["ZI", "IX", "ZZ"], [3e12, 1, 0.1]), "IZ", 0.1)
    result = simulate(system, "00", 1.0, "IZ")
    exact = evolve(X + 0.1 * Z, [Z], [0.1], [1, 0], 1.0)
    assert abs(result.evs - np.trace(Z @ exact)) < result.metadata["truncation_error"] < 1e-2


def dyson_channel(case, time, order):
    """The channel with at most `order` jumps, from the Taylor coefficients in a counting field."""
    jumping = sum(rate * np.kron(op.conj(), op) for op, rate in zip(*case[1:]))
    fields = np.exp(2j * np.pi * np.arange(64) / 64)
    samples = [expm(time * (liouvillian(*case) + (z - 1) * jumping)) for z in fields]
    return np.fft.fft(samples, axis=0)[: order + 1].sum(axis=0) / 64


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    "case",
    [
        *(CLOSED_FORM[n] for n in ("oscillator", "rotated oscillator", "dephasing", "T1 and T2")),
        *(BEYOND[n] for n in ("thermal", "driven qubit")),
        (0 * I4, [np.kron(X, Z), np.kron(Z, np.eye(2))], [0.3, 0.2]),
        (0 * I4, [np.kron(A2, np.eye(2)), np.kron(np.eye(2), A2)], [0.3, 0.2]),
    ],
)
def test_order_counts_jumps_and_reports_the_exact_dropped_probability(case, order):
    series = series_of(case, 1.3, order=order)
    found = circuit_channel(series, (len(case[0]) - 1).bit_length())
    np.testing.assert_allclose(found, dyson_channel(case, 1.3, order), atol=1e-10)
    kept = (np.eye(len(case[0])).ravel() @ found).reshape(len(case[0]), -1)
    assert series.truncation_error == pytest.approx(1 - np.linalg.eigvalsh(kept).min(), abs=1e-10)


def test_a_high_order_on_a_pauli_channel_is_the_whole_channel():
    series = series_of(models.pauli_channel({"X": 0.2, "Z": 0.1}), 1.0, order=10**6)
    np.testing.assert_allclose(
        circuit_channel(series, 1), channel(None, [X, Z], [0.2, 0.1], 1), atol=1e-12
    )


def test_a_larger_tolerance_gives_fewer_terms():
    counts = [len(check(OSCILLATOR, 0.3, tolerance=t)) for t in (1e-1, 1e-3, 1e-8)]
    assert counts[0] < counts[1] < counts[2]


def test_rotations_below_the_tolerance_are_dropped_and_counted():
    case = (N8 + 1e-6 * np.diag(np.arange(8) == 5), [], [])
    (exact,), coarse = check(case, 1.0), check(case, 1.0, tolerance=1e-4)
    assert coarse[0].circuit.num_nonlocal_gates() == 0 < exact.circuit.num_nonlocal_gates()
    assert coarse.truncation_error > 1e-7


def test_the_papers_bound_is_safe_and_loose():
    system = LindbladSystem(*OSCILLATOR)
    assert truncation_bound(system, 1.3, 10) == np.inf > truncation_bound(system, 1.3, 11)
    assert truncation_bound(system, 0, 0) == 0
    x = 28 * -np.expm1(-0.04)
    assert truncation_bound(system, 0.1, 3) == pytest.approx(x**4 / 24 / (1 - x / 4))
    assert truncation_bound(system, 0.1, 3) > series_of(system, 0.1, order=3).truncation_error


@pytest.mark.parametrize("time", [0.01, 1.3])
def test_the_estimated_order_meets_the_bound(time):
    system = LindbladSystem(*OSCILLATOR)
    order = estimate_order(system, time, 1e-6)
    assert (
        truncation_bound(system, time, order) <= 1e-6 < truncation_bound(system, time, order // 2)
    )


def test_a_series_is_a_sequence_that_prints_a_summary():
    series = series_of(BEYOND["thermal"], 1.3)
    assert [term.weight for term in series[-2:]] == [series[14].weight, series[-1].weight]
    assert "16 term(s)" in str(series)
    assert "and 6 more" in str(series)
    synthesis = KrausSeriesEvolution(method="fused", order=np.int64(3))
    assert KrausSeriesEvolution(**synthesis.settings) == synthesis


def test_a_system_that_does_nothing_is_one_empty_term():
    (term,) = series_of(LindbladSystem(None, dims=(3,)), 1.0)
    assert (term.weight, term.circuit.num_qubits, len(term.circuit)) == (1, 2, 0)


PAULI = models.pauli_channel({"X": 0.3})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KrausSeriesEvolution(method="trotter"), "method must be one of"),
        (lambda: KrausSeriesEvolution(order=-1), "order must be an integer"),
        (lambda: KrausSeriesEvolution(tolerance=0), "tolerance must lie between"),
        (lambda: KrausSeriesEvolution(order=1, dilation="stinespring"), "neither order"),
        (lambda: KrausSeriesEvolution().synthesize(PAULI), "must be a LindbladEvolution"),
        (
            lambda: KrausSeriesEvolution().synthesize(LindbladEvolution(PAULI, Parameter("t"))),
            "unbound",
        ),
        (lambda: series_of(OSCILLATOR, 1, method="pauli"), "Pauli string"),
        (lambda: series_of(OSCILLATOR, 1, max_ancillas=0), "max_ancillas=0"),
        (lambda: series_of(OSCILLATOR, 1, method="series", max_ancillas=3), "needs 4 ancilla"),
        (lambda: series_of(PAULI, -1, dilation="stinespring"), "signed weights"),
        (lambda: series_of(PAULI, -1, method="numeric"), 'needs method="pauli"'),
        (lambda: series_of(PAULI, -1e4), "overflow"),
        (lambda: series_of((N4, [N4], [1]), 100, method="series"), "overflow"),
        (lambda: truncation_bound(LindbladSystem(*BEYOND["thermal"]), 1, 3), "misses by"),
        (lambda: estimate_order(PAULI, 1, 0), "tolerance must be positive"),
        (lambda: estimate_order(PAULI, 1e14, 1e-3), "says nothing"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
