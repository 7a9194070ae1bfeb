"""Two-qubit gates and qubits of the term circuits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from scipy.stats import binom

from qiskit_kraus_series import models

from ..cases import BEYOND, OSCILLATOR, oscillator, random_lindbladian, series_of
from ..oracle import two_qubit_gates


def worst(series, **where):
    return max(two_qubit_gates(term.circuit, **where) for term in series)


@pytest.mark.parametrize("cap", [None, 1])
@pytest.mark.parametrize(("size", "gates"), [(1, 1), (2, 4), (3, 11), (4, 23), (5, 46), (6, 85)])
def test_the_worst_oscillator_term(size, gates, cap):
    series = series_of(oscillator(size), 1.3, max_ancillas=cap)
    assert worst(series) <= gates
    assert max(term.circuit.num_qubits for term in series) <= size + (cap or 2)


@given(st.integers(4, 8), st.sampled_from([None, 1, 2]), st.integers(0, 10**6))
def test_large_terms_are_the_binomial_operators(size, cap, seed):
    series = series_of(oscillator(size), 5.0, max_ancillas=cap)
    m = seed % len(series)
    term, levels = series[m], np.arange(2**size)
    state = random_statevector(2**size, seed=seed).data
    start = np.pad(state, (0, 2**term.circuit.num_qubits - 2**size))
    found = term.weight**0.5 * Statevector(start).evolve(term.circuit).data[: 2**size]
    expected = np.roll(binom.pmf(m, levels, -np.expm1(-2.0)) ** 0.5 * state, -m) * np.exp(
        -10j * levels
    )
    np.testing.assert_allclose(
        found * np.exp(1j * np.angle(np.vdot(found, expected))), expected, atol=1e-8
    )
    assert cap is None or term.circuit.num_qubits <= size + cap


def test_terms_with_few_entries_are_cheap():
    gates = [term.circuit.num_nonlocal_gates() for term in series_of(oscillator(4), 1.3)]
    assert gates[0] == gates[-1] == 6
    assert max(gates[8:]) <= 12


@pytest.mark.parametrize(
    "case", [OSCILLATOR, BEYOND["thermal"], BEYOND["driven qubit"], random_lindbladian(4, 1)]
)
def test_circuits_do_not_grow_with_time(case):
    early, late = (series_of(case, time) for time in (1, 1000))
    for measure in (worst, lambda series: max(term.circuit.size() for term in series)):
        assert measure(late) <= measure(early)


def test_a_thermal_kerr_oscillator():
    assert worst(series_of(BEYOND["thermal Kerr"], 1.3)) <= 17


@pytest.mark.parametrize(("dim", "gates"), [(2, 1), (4, 8), (8, 46)])
def test_a_dense_term(dim, gates):
    assert worst(series_of(random_lindbladian(dim, 1), 1.3)[:3]) <= gates


@pytest.mark.parametrize(("t2", "gates"), [(None, 2), (1.5, 3)])
def test_stinespring_relaxation_per_qubit(t2, gates):
    series = series_of(models.qubit_relaxation([1.0, 2, 3, 4], t2), 0.5, dilation="stinespring")
    assert worst(series) == 4 * gates


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_default_stays_cheapest_on_a_heavy_hex_device(size):
    backend = FakeGuadalupeV2()
    costs = [
        [
            two_qubit_gates(term.circuit, backend=backend)
            for term in series_of(oscillator(size), 1.3, **settings)
        ]
        for settings in (
            {},
            {"max_ancillas": 1},
            {"construction": "paper"},
            {"method": "series", "order": 3},
        )
    ]
    assert max(costs[0]) == min(map(max, costs))
    assert sum(costs[0]) == min(map(sum, costs[:3]))
