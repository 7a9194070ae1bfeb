"""Fused transfer matrices, on dense tensors and sparse sums, beside Qiskit's density matrices."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import RZZGate, XXPlusYYGate
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    Kraus,
    Pauli,
    random_density_matrix,
    random_quantum_channel,
)

from qiskit_kraus_series.pauli import strings as sparse_sums
from qiskit_kraus_series.pauli.fusion import fuse, fused_matrix
from qiskit_kraus_series.pauli.strings import BlockedMatrix, StringSum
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
        strings.cross(BlockedMatrix(matrix), tuple(first_slot + qubit for qubit in qubits), 0.0)
    # Dropping everything evaluates it in the slots' states.
    value = sum(
        strings.cross(BlockedMatrix(letters), (first_slot + q,), np.inf).dropped_value
        for q in QUBITS
    )
    value += strings.terms.coefficients.sum()
    assert value == pytest.approx(expected.expectation_value(Pauli("YIZX")).real, abs=1e-12)


@pytest.mark.parametrize("gate", [XXPlusYYGate(0.7), RZZGate(0.4)])
@pytest.mark.parametrize("is_measured", [False, True])
def test_a_symmetric_matrix_drops_the_same_block_by_block(gate, is_measured, monkeypatch):
    kraus = gate.to_matrix()[None]
    if is_measured:
        kraus = np.array([np.diag(level) for level in np.eye(4)]) @ kraus
    matrix, factors = from_kraus(kraus), np.random.default_rng(0).uniform(-1, 1, (4, 4))
    observable = PauliTensor(product_vector(factors), QUBITS).applied(matrix.T, (1, 3))
    expected = observable.in_order(QUBITS)
    is_untouched = np.arange(256) & 0b11001100 == 0
    monkeypatch.setattr(sparse_sums, "_STRINGS_PER_BLOCK", 1)
    strings = StringSum(factors)
    for slot in QUBITS:
        strings.set_state(slot, np.ones(4))
    truncation = strings.cross(BlockedMatrix(matrix), (1, 3), 0.01)
    kept = np.bincount(strings.terms.keys[0].astype(int), strings.terms.coefficients, 256)
    dropped = np.where(is_untouched | (np.abs(expected) > 0.01), 0, expected)
    assert kept == pytest.approx(expected - dropped, abs=1e-12)
    assert truncation.dropped_value == pytest.approx(dropped.sum())
    assert truncation.dropped_squares == pytest.approx(dropped @ dropped)
    assert truncation.full_sizes == pytest.approx(np.abs(dropped).sum())
