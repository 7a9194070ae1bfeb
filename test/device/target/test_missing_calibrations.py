"""A figure that the target lacks counts as a bad one, in the placement and in the forecast."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager

from qiskit_kraus_series import KrausSeriesEstimator

from ..forecast.devices import line

NOISY = {"lifetime": 1e-4, "cz": 0.01, "sx": 0.002, "x": 0.002, "measure": 0.02, "reset": 0.03}
GAPS = {
    "no properties": lambda own: None,
    "no error": lambda own: InstructionProperties(own.duration, None),
    "not a number": lambda own: InstructionProperties(own.duration, np.nan),
    "no duration": lambda own: InstructionProperties(None, own.error),
}


def with_gap(backend, name, gap, qubit=None):
    """Blank an instruction's calibration wherever it touches the qubit, or everywhere."""
    target = backend.target
    for qubits, own in list(target[name].items()):
        if qubit is None or qubit in qubits:
            target.update_instruction_properties(name, qubits, GAPS[gap](own))
    return backend


def with_lifetimes(backend, qubit, t1, t2):
    properties = list(backend.target.qubit_properties)
    properties[qubit] = QubitProperties(t1, t2)
    backend.target.qubit_properties = properties
    return backend


def plan_on(backend, layout=None):
    circuit = QuantumCircuit(2)
    circuit.reset(0)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.delay(22528)
    manager = layout and generate_preset_pass_manager(0, backend, initial_layout=layout)
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=backend), pass_manager=manager)
    return estimator.plan([(circuit, ["ZZ", "XX", "IZ"])], precision=0.05)


def measured(plan):
    circuit = plan.jobs[0][0].circuit
    return {circuit.find_bit(own.qubits[0]).index for own in circuit.get_instructions("measure")}


@pytest.mark.parametrize("gap", ["no properties", "no error", "not a number"])
@pytest.mark.parametrize("name", ["measure", "sx", "cz"])
def test_the_layout_avoids_a_qubit_without_an_error(name, gap):
    assert 1 not in measured(plan_on(with_gap(line(5, **NOISY), name, gap, 1)))


@pytest.mark.parametrize("qubit", [0, 3])
def test_the_layout_avoids_a_qubit_without_lifetimes(qubit):
    assert qubit not in measured(plan_on(with_lifetimes(line(4, **NOISY), qubit, None, None)))


@pytest.mark.parametrize("gap", ["no properties", "no duration"])
@pytest.mark.parametrize("name", ["measure", "sx", "cz", "reset"])
def test_the_forecast_fills_a_gap_from_the_other_qubits(name, gap):
    whole = plan_on(line(4, **NOISY), [0, 1])
    plan = plan_on(with_gap(line(4, **NOISY), name, gap, 0), [0, 1])
    assert plan.device_error == pytest.approx(whole.device_error, rel=0.002)
    assert plan.duration == pytest.approx(whole.duration)


@pytest.mark.parametrize("lifetimes", [(None, None), (None, 1e-4), (1e-4, None)])
def test_a_missing_lifetime_counts_as_a_short_one(lifetimes):
    backend = with_lifetimes(line(4, **NOISY), 3, 2e-5, 2e-5)
    whole = plan_on(backend, [0, 1]).device_error
    assert plan_on(with_lifetimes(backend, 0, *lifetimes), [0, 1]).device_error > 1.1 * whole


def test_an_instruction_that_no_qubit_has_calibrated_counts_as_a_similar_one():
    whole = plan_on(line(4, **NOISY), [0, 1])
    plan = plan_on(with_gap(line(4, **NOISY), "sx", "no properties"), [0, 1])
    assert plan.device_error == pytest.approx(whole.device_error)
    plan = plan_on(with_gap(line(4, **NOISY), "reset", "no properties"), [0, 1])
    assert plan.duration == pytest.approx(whole.duration - 1e-6)
