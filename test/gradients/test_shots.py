"""What a gradient costs in shots, its bias, and its error bars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    models,
)
from qiskit_kraus_series.gradients import directional
from qiskit_kraus_series.gradients.rules import DerivativeBound, finite_difference_rule

from ..oracle import X, Z, lowering
from .truth import a, evolving, g, gradient_of, truth

LOSS = lowering(2)
RABI = LindbladSystem([[X, a / 2]], [LOSS], [g])
DRIVEN = LindbladSystem([[X, np.cos], [Z, a]], [LOSS], [g])
CASES = {
    "rabi": (evolving(RABI), [2.0, 0.4, 1.0]),
    "no loss": (evolving(RABI), [2.0, 0.0, 1.0]),
    "no time": (evolving(RABI), [2.0, 0.4, 0.0]),
    "long time": (evolving(RABI), [2.0, 0.8, 200.0]),
    "steady": (evolving(RABI), [2.0, 0.8, np.inf]),
    "two steady states": (
        evolving(LindbladSystem([["ZX", a]], [np.kron(np.eye(2), LOSS), "ZI"], [g, 1.0])),
        [0.6, 0.7, np.inf],
    ),
    "driven": (evolving(DRIVEN, 0.5).assign_parameters({a: 0.5}), [0.0]),
    "jump": (evolving(LindbladSystem(X, [[LOSS, [Z, a]]], [g])), [0.3, 0.5, 1.0]),
    "two blocks": (evolving(models.qubit_relaxation([g, 2 * g]), 1.0), [1.5]),
    "pauli": (evolving(LindbladSystem(None, ["X", "Z"], [a, g])), [0.0, 0.3, 1.0]),
}


class Noiseless(StatevectorEstimator):
    """Is asked for a precision and answers exactly, so that only the bias is left."""

    def run(self, pubs, *, precision=None):
        return super().run([(p.circuit, p.observables, p.parameter_values, 0) for p in pubs])


def shots_of(pub, precision=0.05):
    """In units of those that one expectation value takes."""
    job = KrausSeriesEstimator(SamplerV2(seed=1)).gradient([pub], precision=precision)
    return job.result()[0].metadata["shots"] * precision**2


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("is_fitted", [True, False])
def test_the_bias_is_far_below_the_precision(name, is_fitted, monkeypatch):
    if not is_fitted:
        monkeypatch.setattr(directional, "_FITTED_LEVELS", 0)
    circuit, values = CASES[name]
    label = "ZY"[-circuit.num_qubits :]
    found = gradient_of((circuit, label, values), Noiseless(), 0.02)
    bias = np.abs(found.data.evs - truth(circuit, label, values)).max()
    assert bias <= found.metadata["truncation_error"] + 1e-7
    assert found.metadata["truncation_error"] < 0.02 / 4


@pytest.mark.parametrize(
    ("name", "make"),
    [("no loss", lambda seed: SamplerV2(seed=1000 * seed)), ("pauli", lambda seed: None)],
)
def test_error_bars_match_the_scatter(name, make):
    circuit, values = CASES[name]
    runs = [gradient_of((circuit, "Y", values), make(n), 0.2, seed=n).data for n in range(10)]
    errors = np.array([run.evs for run in runs]) - truth(circuit, "Y", values)
    stds = np.array([run.stds for run in runs])
    assert stds.max() < 0.22
    assert 0.4 < np.sqrt(np.mean((errors / stds) ** 2)) < 1.3


def test_an_angle_costs_as_much_as_a_value():
    circuit = QuantumCircuit(1)
    circuit.ry(a, 0)
    assert shots_of((circuit, "Z", [0.4])) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("name", "most"),
    [("rabi", 30), ("no loss", 200), ("no time", 30), ("long time", 30), ("steady", 30)],
)
def test_shots(name, most):
    circuit, values = CASES[name]
    assert shots_of((circuit, "Y", values)) < most


def test_a_shared_rate_costs_only_what_the_observable_sees():
    def shots(width):
        circuit = QuantumCircuit(width)
        circuit.append(LindbladEvolution(models.qubit_relaxation([g] * width), 1), circuit.qubits)
        return shots_of((circuit, SparsePauliOp("I" * (width - 1) + "Z"), [2.0]))

    assert shots(12) == pytest.approx(shots(1), rel=0.2)


def test_a_precision_in_the_wrong_units_is_refused():
    circuit = evolving(LindbladSystem(1e9 * X))
    with pytest.raises(KrausSeriesError, match=r"derivative in t .* rescale"):
        gradient_of((circuit, "Z", [1e-9]), SamplerV2(), 0.01)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(0, 5), st.floats(-10, -1), st.booleans())
def test_a_rule_holds_for_every_frequency_within_its_bound(
    frequency, backward, digits, minimize_weight
):
    error = 10**digits * frequency
    rule = finite_difference_rule(
        DerivativeBound(frequency), backward / frequency, error, minimize_weight=minimize_weight
    )
    frequencies = np.linspace(-frequency, frequency, 101)
    slopes = np.exp(1j * np.outer(frequencies, rule.nodes)) @ rule.weights
    assert np.abs(slopes - 1j * frequencies).max() <= rule.error + 1e-15 * rule.total_weight
    assert rule.error <= error
    assert rule.nodes.min() >= -backward / frequency * (1 + 1e-14)
