"""What is read from a primitive and from its device."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus
from qiskit.transpiler import CouplingMap, PassManager, generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator


def test_a_device_is_read_from_its_target():
    backend = FakeFez()
    device = KrausSeriesEstimator(RuntimeSampler(backend))._begin_call().target.device
    assert device.num_qubits == 156
    assert device.has("reset")
    assert not device.has("cx")
    assert device.couplers[0, 1].error == backend.target["cz"][0, 1].error
    assert device.gate.error == pytest.approx(0.0039, rel=0.1)
    assert device.typical("reset").seconds == pytest.approx(1.6e-6, rel=0.05)
    assert np.median(device.lifetimes[:, 1]) == pytest.approx(88e-6, rel=0.05)


def test_a_coupling_map_alone_has_no_errors_but_those_of_the_backend():
    backend = FakeManilaV2()
    manager = generate_preset_pass_manager(
        1, coupling_map=CouplingMap.from_line(5), basis_gates=["cx", "rz", "sx", "x"]
    )
    device = KrausSeriesEstimator(AerSampler(), pass_manager=manager)._begin_call().target.device
    assert len(device.couplers) == 4
    assert not device.is_noisy
    estimator = KrausSeriesEstimator(RuntimeSampler(backend), pass_manager=manager)
    assert estimator._begin_call().target.device.is_noisy


def test_a_simulator_has_no_device():
    assert KrausSeriesEstimator()._begin_call().target.device is None
    assert KrausSeriesEstimator(pass_manager=PassManager())._begin_call().target.device is None


def test_a_noise_instruction_is_tried_on_the_pass_manager_once():
    class Counting(PassManager):
        runs = 0

        def run(self, circuit):
            self.runs += 1
            return super().run(circuit)

    circuit, manager = QuantumCircuit(1), Counting()
    circuit.x(0)
    circuit.append(Kraus([np.diag([1, 0.8]), [[0, 0.6], [0, 0]]]), [0])
    estimator = KrausSeriesEstimator(AerSampler(seed=1), pass_manager=manager)
    for _ in range(3):
        evs = estimator.run([(circuit, "Z")], precision=0.02).result()[0].data.evs
        assert evs == pytest.approx(-0.28, abs=0.08)
    assert manager.runs == 2
