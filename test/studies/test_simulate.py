"""simulate: states, times and observables as people write them, and tomography."""

import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import (
    DensityMatrix,
    Statevector,
    random_density_matrix,
    random_statevector,
)
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy import sparse

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..cases import A3, A4, CLOSED_FORM, N4
from ..oracle import X, evolve, lowering, number

CASE, QUTRIT = CLOSED_FORM["oscillator"], CLOSED_FORM["three levels"]
SYSTEM, THREE = LindbladSystem(*CASE), LindbladSystem(*QUTRIT)
KET = Statevector.from_label("1r").data


def preparation():
    circuit = QuantumCircuit(2)
    circuit.initialize(KET)
    return circuit


@pytest.mark.parametrize(
    "state",
    [
        "1r",
        KET,
        KET.tolist(),
        KET[:, None],
        np.complex64(KET),
        sparse.csr_array(KET[:, None]),
        np.outer(KET, KET.conj()),
        Statevector(KET),
        DensityMatrix(KET),
        qutip.Qobj(KET),
        qutip.Qobj(KET).proj(),
        preparation(),
    ],
)
def test_every_form_of_a_state(state):
    (found,) = simulate(SYSTEM, state, 1.3).states
    np.testing.assert_allclose(found.data, evolve(*CASE, KET, 1.3), atol=1e-7)


@given(st.integers(2, 8), st.integers(1, 4), st.integers(0, 10**6), st.booleans())
def test_any_state_is_prepared(dim, rank, seed, real):
    state = random_density_matrix(dim, rank=min(rank, dim), seed=seed).data
    state = state.real if real else state
    (found,) = simulate(LindbladSystem(None, dims=[dim]), state, 0).states
    np.testing.assert_allclose(found.data, state, atol=1e-10)


def test_a_thermal_state_of_128_levels():
    weights = 0.9 ** np.arange(128)
    state = np.diag(weights / weights.sum())
    result = simulate(LindbladSystem(None, dims=[128]), state, 0, number(128))
    assert result.evs[0, 0] == pytest.approx(np.trace(number(128) @ state))


def test_a_state_that_qiskit_fails_to_prepare(monkeypatch):
    def failing(circuit):
        raise ValueError("Input matrix is not unitary.")

    monkeypatch.setattr("qiskit_kraus_series.circuit.state_preparation.lower", failing)
    state = random_statevector(4, seed=1)
    assert simulate(SYSTEM, state, 0).states[0] == DensityMatrix(state, dims=(4,))


@pytest.mark.parametrize("state", ["2", "10", [0, 0, 1], [0, 0, 1, 0], np.diag([0, 0, 1])])
def test_a_level_of_a_padded_system(state):
    (found,) = simulate(THREE, state, [0.5]).states
    np.testing.assert_allclose(found.data, evolve(*QUTRIT, [0, 0, 1], 0.5), atol=1e-10)


def test_times_keep_their_order_and_repeats():
    times = [2.0, 0, 2.0, 0.5]
    result = simulate(SYSTEM, "11", times, N4)
    assert result.times.tolist() == times
    assert result.evs.shape == result.stds.shape == (1, 4)
    assert (result.evs.dtype, result.states) == (float, None)
    np.testing.assert_allclose(result.evs[0], 3 * np.exp(-0.4 * np.array(times)))


@pytest.mark.parametrize("scale", [1, 1e-12, 1e-30, 1e20])
def test_non_hermitian_observables_at_any_scale(scale):
    operators = {"a": A4, "n": N4, "in": 1j * N4, "zero": 0 * N4, "one": np.eye(4)}
    result = simulate(SYSTEM, "+r", [0, 1.3], {name: scale * op for name, op in operators.items()})
    states = [evolve(*CASE, Statevector.from_label("+r"), time) for time in (0, 1.3)]
    expected = [[np.trace(op @ state) for state in states] for op in operators.values()]
    np.testing.assert_allclose(result.evs / scale, expected, atol=1e-10)
    assert repr(result).startswith("<Trajectory of a, n, in, zero, one at 2 time(s)>")


@pytest.mark.parametrize("coupling", [0, 0.4])
def test_a_qutip_script_with_tensor_dims(coupling):
    a, sm = (
        qutip.tensor(qutip.destroy(3), qutip.qeye(2)),
        qutip.tensor(qutip.qeye(3), qutip.sigmam()),
    )
    hamiltonian = a.dag() * a + 1.2 * sm.dag() * sm + coupling * (a.dag() * sm + sm.dag() * a)
    state = qutip.tensor(qutip.coherent(3, 0.5j), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit())
    c_ops, e_ops, times = [0.4 * a, 0.3 * sm], [a, sm.dag() * sm, a * sm], [0, 0.7, 2]
    options = {"atol": 1e-12, "rtol": 1e-10, "store_states": True}
    expected = qutip.mesolve(hamiltonian, state, times, c_ops, e_ops=e_ops, options=options)
    system = LindbladSystem(hamiltonian, c_ops)
    np.testing.assert_allclose(
        simulate(system, state, times, e_ops).evs, expected.expect, atol=1e-6
    )
    (found,) = simulate(system, state, 2).states
    assert found.dims() == (2, 3)
    np.testing.assert_allclose(found.data, expected.states[-1].full(), atol=1e-6)


def test_tomography_of_four_qubits():
    case, state = (number(16), [lowering(16)], [0.3]), random_statevector(16, seed=1).data
    (found,) = simulate(LindbladSystem(*case), state, 0.1).states
    np.testing.assert_allclose(found.data, evolve(*case, state, 0.1), atol=1e-8)


def test_tomography_from_shots_is_physical():
    state = np.array([1, 1j, 1]) / np.sqrt(3)
    estimator = KrausSeriesEstimator(AerSampler(seed=1))
    result = simulate(THREE, state, [0, 1], estimator=estimator, precision=0.02)
    assert "states" in repr(result)
    for time, found in zip(result.times, result.states, strict=True):
        assert found.is_valid(atol=1e-12)
        np.testing.assert_allclose(found.data, evolve(*QUTRIT, state, time), atol=0.04)


def free_parameter():
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    return circuit


def all_ones(evolves=False):
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    if evolves:
        circuit.append(LindbladEvolution(THREE, 0.1), [0, 1])
    return circuit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((N4, "00", 1), "system must be a LindbladSystem"),
        ((SYSTEM, [1, 1, 0, 0], 1), "state is not normalized"),
        ((SYSTEM, np.eye(4), 1), "state is not normalized"),
        ((SYSTEM, np.diag([1.5, -0.5, 0, 0]), 1), "state has the negative eigenvalue"),
        ((SYSTEM, np.eye(4) / 4 + A4, 1), "state is not Hermitian"),
        ((SYSTEM, [np.nan, 0, 0, 0], 1), "state holds NaN"),
        ((SYSTEM, [1, 0], 1), r"state has shape \(2,\), but the system has 4"),
        ((SYSTEM, 1, 1), "state has shape"),
        ((SYSTEM, "012", 1), "state is the label"),
        ((SYSTEM, "7", 1), "state is the label"),
        ((SYSTEM, QuantumCircuit(3), 1), "state must be a circuit on 2"),
        ((SYSTEM, free_parameter(), 1), "no free parameters"),
        ((THREE, "11", 1), "outside the system's dims"),
        ((THREE, all_ones(), 1, A3), "outside the system's dims"),
        ((THREE, all_ones(evolves=True), 1), "outside the system's dims"),
        ((SYSTEM, "00", []), "times must be one time or a list"),
        ((SYSTEM, "00", [0, np.nan]), "times holds NaN or infinity"),
        ((SYSTEM, "00", [0, -1]), "time is negative"),
        ((SYSTEM, "00", 1, [N4, A3]), r"observables\[1\] is 3x3"),
        ((SYSTEM, "00", 1, {"x": X}), r"observables\['x'\] is 2x2"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(KrausSeriesError, match=message):
        simulate(*arguments)


def test_a_state_that_misses_by_truncation_or_rounding_is_repaired():
    ket, system = (
        qutip.coherent(10, 1.5, method="analytic"),
        LindbladSystem(None, qutip.destroy(10)),
    )
    with pytest.warns(UserWarning, match="0.99987.*misses by only 0.00012"):
        evs = simulate(system, ket, 1.0, qutip.num(10)).evs
    assert evs == pytest.approx(qutip.expect(qutip.num(10), ket.unit()) / np.e)
    with pytest.warns(UserWarning, match="negative eigenvalue -1.6e-05"):
        (found,) = simulate(SYSTEM, np.diag([0.5, 0.500016, -1.6e-5, 0]), 0).states
    assert found.is_valid()


def test_operators_with_restricted_excitations_are_one_space():
    a, b = qutip.enr_destroy([3, 3], 2)
    hamiltonian, state, times = (
        a.dag() * b + b.dag() * a,
        qutip.enr_fock([3, 3], 2, [2, 0]),
        [0, 1, 2],
    )
    options = {"atol": 1e-12, "rtol": 1e-10}
    expected = qutip.mesolve(
        hamiltonian, state, times, [0.3 * a], e_ops=[a.dag() * a], options=options
    )
    found = simulate(LindbladSystem(hamiltonian, [0.3 * a]), state, times, a.dag() * a)
    np.testing.assert_allclose(found.evs, expected.expect, atol=1e-6)


def test_a_label_on_a_wide_padded_system():
    system = LindbladSystem(None, dims=[3] * 6)
    assert simulate(system, "200001", 1.0, ["ZIIIIIIIIIII", "IIIIIIIIIIZI"]).evs.tolist() == [
        [-1],
        [1],
    ]
    with pytest.raises(KrausSeriesError, match="outside the system's dims"):
        simulate(system, "1+" + "0" * 10, 1.0, "Z" * 12)
