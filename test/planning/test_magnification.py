"""Channels that are not completely positive magnify the errors of the others."""

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..baths import ONE_EXPONENT, SPIN, UP, by_hierarchy
from ..circuits import pauli
from ..oracle import X, Z, channel, final_state, lowering, operators_of
from ..spins import sites, transverse

UNDONE_FLIPS = LindbladEvolution(LindbladSystem(None, sites("X", 3), [0.5] * 3), -2.5)
NEGATIVE_LOSS = LindbladEvolution(
    LindbladSystem(0.1 * X, [lowering(2)], [-1], allow_negative_rates=True), 3
)
OBSERVABLES = [pauli("Z", [0], 3), pauli("Y", [0], 3), pauli("ZZ", [0, 1], 3)]


def stepped(signed, steps=None, signed_first=False):
    circuit = QuantumCircuit(3)
    circuit.x(0)
    synthesis = KrausSeriesEvolution(method="steps", steps=steps)
    evolutions = [LindbladEvolution(transverse(3), 1, synthesis=synthesis), signed]
    for evolution in evolutions[:: -1 if signed_first else 1]:
        circuit.append(evolution, range(evolution.num_qubits))
    return circuit


def miss_and_metadata(circuit):
    (result,) = KrausSeriesEstimator().run([(circuit, OBSERVABLES)]).result()
    state = final_state(circuit)
    expected = [state.expectation_value(observable).real for observable in OBSERVABLES]
    return np.abs(result.data.evs - expected).max(), result.metadata


@pytest.mark.parametrize("signed_first", [False, True])
@pytest.mark.parametrize("signed", [UNDONE_FLIPS, NEGATIVE_LOSS], ids=["time", "rate"])
def test_the_step_error_includes_the_magnification(signed, signed_first):
    with pytest.warns(UserWarning, match="Signed weights magnify it up to"):
        miss, metadata = miss_and_metadata(stepped(signed, 40, signed_first))
    assert miss < metadata["step_error"]
    assert metadata["error_magnification"] > 10


@pytest.mark.parametrize("signed", [UNDONE_FLIPS, NEGATIVE_LOSS], ids=["time", "rate"])
def test_steps_are_chosen_for_the_magnified_error(signed):
    miss, metadata = miss_and_metadata(stepped(signed))
    assert miss < metadata["step_error"] < 3e-5
    assert metadata["truncation_error"] < KrausSeriesEvolution().tolerance


def test_signed_weights_outside_the_light_cone_magnify_nothing():
    circuit = QuantumCircuit(4).compose(stepped(LindbladEvolution(transverse(3), 0), 40), range(3))
    plain = KrausSeriesEstimator().run([(circuit, "IIIZ")]).result()[0].metadata
    circuit.append(NEGATIVE_LOSS, [3])
    metadata = KrausSeriesEstimator().run([(circuit, "IIIZ")]).result()[0].metadata
    assert metadata["step_error"] == pytest.approx(plain["step_error"])
    assert "error_magnification" not in metadata


def test_a_sweep_claims_the_error_of_its_worst_row():
    circuit = stepped(LindbladEvolution(UNDONE_FLIPS.system, Parameter("t")))
    times = [[0.5], [-2.5]]
    (result,) = KrausSeriesEstimator().run([(circuit, OBSERVABLES[2], times)]).result()
    expected = [final_state(circuit, own).expectation_value(OBSERVABLES[2]).real for own in times]
    assert np.abs(result.data.evs - expected).max() < result.metadata["step_error"] < 3e-5


@pytest.mark.parametrize("size", [1, 3])
def test_the_errors_of_a_curve_include_the_magnification(size):
    state = QuantumCircuit(size)
    state.append(LindbladEvolution(LindbladSystem(None, [X]), -4), [0])
    system = transverse(3) if size == 3 else LindbladSystem(2 * X + Z, [lowering(2)], [0.3])
    times, observable = np.linspace(0, 2, 40), pauli("Z", [0], size)
    curve = simulate(
        system, state, times, observable, synthesis=KrausSeriesEvolution(tolerance=1e-2)
    )
    step, rho = channel(*operators_of(system), times[1]), final_state(state).data.ravel("F")
    expected = []
    for _ in times:
        expected.append((observable.to_matrix().ravel() @ rho).real)
        rho = step @ rho
    assert np.abs(curve.evs[0] - expected).max() < curve.metadata["truncation_error"] + 1e-10
    assert curve.metadata["truncation_error"] < 1e-2


def test_a_state_from_a_negative_rate_is_run_at_every_time():
    state = QuantumCircuit(1)
    state.append(NEGATIVE_LOSS, [0])
    curve = simulate(LindbladSystem(X, [lowering(2)]), state, np.linspace(0, 1, 12), Z)
    assert curve.metadata["times_run"] == 12


def test_the_error_of_a_bath_includes_the_magnification():
    baths, z = [(ONE_EXPONENT, qutip.sigmaz())], qutip.sigmaz()
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(LindbladSystem(SPIN, baths=baths), 3), [0])
    circuit.append(LindbladEvolution(LindbladSystem(None, [X]), -2.5), [0])
    (result,) = KrausSeriesEstimator().run([(circuit, "Z")]).result()
    expected = np.exp(5) * by_hierarchy(SPIN, baths, UP, [0, 3], [z], depth=12)[0, 1]
    assert abs(result.data.evs - expected) < result.metadata["bath_error"] < 3e-3
