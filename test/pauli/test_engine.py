"""Fused transfer matrices, on dense tensors and sparse sums, beside Qiskit's density matrices."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Pauli,
    random_density_matrix,
    random_quantum_channel,
)

from qiskit_kraus_series.pauli.fusion import fuse, fused_matrix
from qiskit_kraus_series.pauli.strings import StringSum
from qiskit_kraus_series.pauli.tensors import PauliTensor, operator_matrices
from qiskit_kraus_series.pauli.transfer import from_kraus, product_vector

QUBITS = (0, 1, 2, 3)
SUPPORTS = st.lists(
    st.lists(st.sampled_from(QUBITS), min_size=1, max_size=3, unique=True).map(tuple),
    min_size=1,
    max_size=8,
)


def channel_on(qubits, seed):
    return Kraus(random_quantum_channel(2 ** len(qubits), rank=2, seed=seed))


def components(state):
    labels = map("".join, product("IXYZ", repeat=state.num_qubits))
    return np.array([state.expectation_value(Pauli(label)).real for label in labels])


def random_circuit(supports):
    """Each qubit's first state, the fused matrices with their qubits, and the final state."""
    starts = [random_density_matrix(2, seed=qubit) for qubit in QUBITS]
    state = DensityMatrix(starts[3] ^ starts[2] ^ starts[1] ^ starts[0])
    matrices = []
    for seed, qubits in enumerate(supports):
        channel = channel_on(qubits, seed)
        state = state.evolve(channel, list(qubits))
        matrices.append(from_kraus(np.array(channel.data)))
    fused = [
        (fused_matrix(len(qubits), [(matrices[n], at) for n, at in members]), qubits)
        for qubits, members in fuse(supports)
    ]
    return [components(start) for start in starts], fused, state


def test_transfer_matrices_are_numbered_as_in_qiskit():
    channel = channel_on((0, 1), 3)
    assert from_kraus(np.array(channel.data)) == pytest.approx(PTM(channel).data.real, abs=1e-12)


def test_gates_on_one_pair_and_on_its_qubits_become_one():
    groups = fuse([(0,), (1, 0), (1,), (0, 1), (1, 2), (0,), (3,)])
    assert [(qubits, [n for n, _ in members]) for qubits, members in groups] == [
        ((1, 0), [0, 1, 2, 3, 5]),
        ((1, 2), [4]),
        ((3,), [6]),
    ]


@given(SUPPORTS)
def test_a_dense_state_goes_forward(supports):
    starts, fused, expected = random_circuit(supports)
    state = PauliTensor(product_vector(starts), QUBITS)
    for matrix, qubits in fused:
        state = state.applied(matrix, qubits)
    assert operator_matrices(state.in_order(QUBITS)) / 16 == pytest.approx(expected.data, abs=1e-12)


@given(SUPPORTS, st.sampled_from([0, 30]))
def test_a_sparse_observable_goes_backward(supports, first_slot):
    """From slot 30 on, the strings straddle two keys."""
    starts, fused, expected = random_circuit(supports)
    letters = np.eye(4)
    strings = StringSum([*[letters[0]] * first_slot, *letters[[1, 3, 0, 2]]])
    for qubit, start in enumerate(starts):
        strings.set_state(first_slot + qubit, start)
    for matrix, qubits in reversed(fused):
        strings.cross(matrix, tuple(first_slot + qubit for qubit in qubits), 0.0)
    # Dropping everything evaluates it in the slots' states.
    value = sum(strings.cross(letters, (first_slot + q,), np.inf).dropped_value for q in QUBITS)
    value += strings.terms.coefficients.sum()
    assert value == pytest.approx(expected.expectation_value(Pauli("YIZX")).real, abs=1e-12)
