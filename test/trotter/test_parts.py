"""A part's circuit and its cost."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from scipy.linalg import expm

from qiskit_kraus_series import LindbladSystem
from qiskit_kraus_series.methods.choice import expand
from qiskit_kraus_series.model.system import blocks_of
from qiskit_kraus_series.model.varying.points import Points
from qiskit_kraus_series.synthesis.request import Request
from qiskit_kraus_series.trotter import parts as synthesis
from qiskit_kraus_series.trotter.step_layout import JumpSampling, lay_out

from ..circuits import pauli


def chain(size, couplings, jumps=()):
    """A chain with random strengths of these Pauli strings on each run of neighbors."""
    rng = np.random.default_rng(0)
    hamiltonian = sum(
        rng.uniform(0.5, 1) * pauli(label, range(first, first + len(label)), size)
        for label in couplings
        for first in range(size - len(label) + 1)
    )
    (block,) = blocks_of(LindbladSystem(hamiltonian, list(jumps)))
    return block


def loss(site, size):
    return pauli("X", [site], size) + 1j * pauli("Y", [site], size)


@pytest.mark.parametrize(
    ("couplings", "gates"),
    [(["ZZ"], 2), (["XX", "YY", "ZZ"], 3), (["XZ", "ZZ"], 3), (["ZXZ"], 4), (["ZZZ", "ZZ"], 6)],
)
def test_the_cheapest_method_wins(couplings, gates):
    parts = synthesis.Parts(chain(3, couplings), Request().target)
    assert 0 < parts.trial(parts.layers[0][0]).two_qubit_gates <= gates


@settings(max_examples=15)
@given(st.sets(st.text("XYZ", min_size=3, max_size=3), min_size=1, max_size=4), st.floats(0.1, 3))
def test_a_circuit_is_the_exponential_and_costs_no_more_than_its_trial(labels, time):
    parts = synthesis.Parts(chain(3, sorted(labels)), Request().target)
    ((part,),) = parts.layers
    found, circuit = parts.synthesize(part, Points.after(time), Request()), QuantumCircuit(3)
    for qubits, template, angles in found.pieces:
        template.append_to(circuit, qubits, iter(angles[0]))
    exact = expm(-1j * time * part.matrices.hamiltonian.dense())
    assert Operator(circuit).equiv(exact, atol=1e-6)
    assert found.two_qubit_gates == circuit.num_nonlocal_gates()
    assert found.two_qubit_gates <= 1.2 * parts.trial(part).two_qubit_gates


def test_the_cost_of_steps_is_that_of_their_circuit():
    block = chain(5, ["XX", "YY", "X"], [0.2 * loss(0, 5), 0.1 * (loss(2, 5) + loss(3, 5))])
    request = Request(points=Points.after(1.0)).with_options(method="steps", steps=(3,))
    (factor,) = expand(block, request).built.factors
    assert lay_out(block, request, JumpSampling.NONE).gates(3) == factor.size.gates


def test_a_disordered_chain_takes_one_trial_for_each_kind_of_part():
    parts = synthesis.Parts(chain(12, ["XX", "YY", "Z"]), Request().target)
    assert len(set(parts.first_equal.values())) == 23
    assert len({parts.trial(part) for part in parts.first_equal}) == 2
