"""A template that measures an ancilla and acts on the outcome runs on every kind of primitive."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
)
from qiskit_kraus_series.circuit.sketch import Sketch

from ..cases import A2
from ..oracle import X, Z, evolve

RATE, TIME = 0.6, 1.0
STATE = evolve(np.zeros((2, 2)), [A2], [RATE], np.array([1, 1]) / np.sqrt(2), TIME)
EXPECTED = [np.trace(STATE @ observable).real for observable in (X, Z)]


@pytest.fixture
def decay(monkeypatch):
    """A decaying qubit, in whose template the last ``cx`` from the ancilla is a feed-forward."""
    template = Sketch.template

    def with_feed_forward(sketch):
        if sketch.ops and (sketch.ops[-1].name, sketch.ops[-1].qubits) == ("cx", (1, 0)):
            sketch.ops.pop()
            sketch.add("x", 0, when=sketch.measure(1))
        return template(sketch)

    monkeypatch.setattr(Sketch, "template", with_feed_forward)
    synthesis = KrausSeriesEvolution(dilation="stinespring")
    circuit = QuantumCircuit(1)
    circuit.h(0)
    system = LindbladSystem(None, [A2], RATE)
    circuit.append(LindbladEvolution(system, TIME, synthesis=synthesis), [0])
    return circuit


def instructions(plan):
    return {name for job in plan.jobs for pub in job for name in pub.circuit.count_ops()}


@pytest.mark.parametrize(
    ("primitive", "precision", "feeds_forward"),
    [(None, 0, False), (AerEstimator, 0, False), (AerSampler, 0.01, True)],
)
def test_expectation_values(decay, primitive, precision, feeds_forward):
    estimator = KrausSeriesEstimator(primitive and primitive(), seed=1)
    job = estimator.run([(decay, ["X", "Z"])], precision=precision)
    np.testing.assert_allclose(job.result()[0].data.evs, EXPECTED, atol=4 * precision + 1e-8)
    assert ("if_else" in instructions(job.plan)) == feeds_forward


def test_samples_hold_only_the_users_bits(decay):
    job = KrausSeriesSampler(AerSampler(seed=1)).run([decay.measure_all(False)], shots=4000)
    data = job.result()[0].data
    assert "if_else" in instructions(job.plan)
    assert list(data) == ["meas"]
    assert 1 - 2 * data.meas.array.mean() == pytest.approx(EXPECTED[1], abs=0.06)


def test_a_device_with_feed_forward_saves_a_two_qubit_gate(decay):
    plan = KrausSeriesEstimator(SamplerV2(FakeManilaV2())).plan([(decay, "Z")], precision=0.1)
    ((pub,),) = plan.jobs
    assert pub.circuit.count_ops()["cx"] == 1
    assert pub.circuit.count_ops()["if_else"] == 1
