"""The bounds on a norm and on a range of energies hold at any size, and are exact if small."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, random_pauli_list

from qiskit_kraus_series.model.forms import PauliSum
from qiskit_kraus_series.model.norms import SPECTRUM_QUBITS, energy_range, operator_norm


@pytest.mark.parametrize("width", [1, SPECTRUM_QUBITS, SPECTRUM_QUBITS + 1])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999))
def test_the_bounds_hold_in_both_forms(width, seed):
    strings = random_pauli_list(width, 5, seed=seed, phase=False)
    hamiltonian = SparsePauliOp(strings, np.random.default_rng(seed).normal(size=5))
    energies = np.linalg.eigvalsh(hamiltonian.to_matrix())
    exact = np.array([np.abs(energies).max(), np.ptp(energies)])
    paulis = PauliSum.of(width, hamiltonian.to_sparse_list())
    for form in (paulis, paulis.entries()):
        bounds = np.array([operator_norm(form), energy_range(form)])
        assert (bounds >= exact - 1e-12).all()
        assert (bounds <= (1 if width <= SPECTRUM_QUBITS else 5) * exact + 1e-12).all()


def test_the_zero_operator():
    assert operator_norm(PauliSum(9, {})) == energy_range(PauliSum(9, {})) == 0
