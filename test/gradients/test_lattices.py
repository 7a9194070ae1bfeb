"""Gradients on many coupled sites."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2
from scipy.linalg import expm

from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, LindbladSystem, models

from .truth import a, b, chain, each, evolving, g, gradient_of, rule_of, slopes_of, t, truth


def at(letter, site, sites):
    return SparsePauliOp.from_sparse_list([(letter, [site], 1)], sites)


def free_fermions(sites, coupling, field, time):
    """⟨Z⟩ in the middle of a chain with XX couplings and a Z field, from 0…0."""
    upper = np.diag(np.resize([field, coupling], 2 * sites - 1), 1)
    turn = expm(2 * time * (upper - upper.T))
    covariance = turn @ np.kron(np.eye(sites), [[0, 1], [-1, 0]]) @ turn.T
    return covariance[sites, sites + 1]


def quench(sites):
    circuit = QuantumCircuit(sites)
    system = LindbladSystem([[each("XX", sites), a], [each("Z", sites), b]])
    circuit.append(LindbladEvolution(system, t), circuit.qubits)
    return circuit


@pytest.mark.parametrize("values", [[1.0, 1, 1], [0.0, 1, 1], [1.0, 0, 0]])
def test_a_parameter_of_all_sites_counts_only_inside_the_light_cone(values):
    nodes, weights, error = rule_of((quench(40), at("Z", 20, 40), values), 0.01)
    found = weights @ [free_fermions(40, *node) for node in nodes]
    expected = slopes_of(lambda moved: free_fermions(40, *moved), np.array(values))
    assert np.abs(found - expected).max() < error < 0.001
    _, wider, _ = rule_of((quench(120), at("Z", 60, 120), values), 0.01)
    assert np.abs(wider).sum() < 1.3 * np.abs(weights).sum()


def test_later_evolutions_and_gates_widen_the_cone():
    def are_seen(add):
        circuit, jumps = QuantumCircuit(30), [at("Z", site, 30) for site in (1, 8, 18, 28)]
        system = LindbladSystem(each("XX", 30), jumps, list(ParameterVector("rate", 4)))
        circuit.append(LindbladEvolution(system, 0.05), circuit.qubits)
        add(circuit)
        _, weights, _ = rule_of((circuit, at("Z", 0, 30), np.full(4, 0.1)), 0.1)
        return weights.any(axis=1).tolist()

    def drive(strength):
        system = LindbladSystem([[each("XX", 30), lambda s: strength * s], each("Z", 30)])
        return lambda circuit: circuit.append(LindbladEvolution(system, 1.0), circuit.qubits)

    assert are_seen(lambda circuit: circuit.barrier()) == [True, False, False, False]
    assert are_seen(lambda circuit: circuit.cx(0, 29)) == [True, False, False, True]
    assert are_seen(drive(1)) == [True, True, False, False]
    assert all(are_seen(drive(50)))


def test_an_ising_coupling_costs_about_its_parameter_shift():
    def circuit(sites):
        circuit = QuantumCircuit(sites)
        circuit.ry(1.1, circuit.qubits)
        circuit.append(LindbladEvolution(models.ising_model(sites, a, loss=g), t), circuit.qubits)
        return circuit

    values = [0.7, 0.2, 1.0]
    pub = circuit(20), at("X", 10, 20), values
    # Only the neighbors matter.
    expected = truth(circuit(3), "IXI", values)
    np.testing.assert_allclose(gradient_of(pub).data.evs, expected, atol=1e-6)
    found = gradient_of(pub, precision=1e-4, seed=1).data
    np.testing.assert_allclose(found.evs, expected, atol=4e-4)
    # The shift rule on two bonds has a weight of 4.
    assert np.abs(rule_of(pub, 0.05)[1][0]).sum() < 8


def test_the_weights_magnify_the_error_of_pauli_propagation():
    def pub(sites):
        circuit = QuantumCircuit(sites)
        circuit.ry(1.1, circuit.qubits)
        circuit.append(LindbladEvolution(chain(sites), 0.25), circuit.qubits)
        return circuit.assign_parameters({g: 0.2}), at("Z", sites // 2, sites), [0.8]

    expected = gradient_of(pub(3)).data.evs
    with pytest.warns(UserWarning, match="weights magnify"):
        found = gradient_of(pub(14))
    assert 1e-3 < found.metadata["simulation_error"] < 0.1
    assert found.metadata["step_error"] < 0.1
    np.testing.assert_allclose(found.data.evs, expected, atol=3e-3)


def test_drawn_jumps_take_the_shots_of_their_weights():
    system = LindbladSystem([each("ZZ", 3), each("X", 3)], ["ZII", "IZI", "IIZ"], g)
    pub = evolving(system, 0.5, synthesis=KrausSeriesEvolution(method="steps")), "IXI", [0.2]
    found = gradient_of(pub, SamplerV2(seed=1), 0.4, seed=1)
    assert "drawn" in found.metadata["route"]
    total = np.abs(rule_of(pub, 0.4)[1]).sum()
    assert found.metadata["shots"] < 10 * (total / 0.4) ** 2
    assert found.data.stds < 0.4
    assert abs(found.data.evs - truth(*pub)) < 3 * found.data.stds
