"""A gradient's shapes, its job, its refusals, and its use by optimizers."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms.optimizers import L_BFGS_B
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import (
    DiagonalContractionGate,
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesPlan,
    LindbladEvolution,
    LindbladSystem,
)

from ..benchmarks.scheduled import ScheduledSampler
from ..oracle import X, Z, lowering
from .truth import a, b, evolving, g, gradient_of, t, truth

CIRCUIT = evolving(LindbladSystem([[X, a]], [lowering(2)], [g]))
VALUES = np.array([[0.5, 0.2, 1.0], [0.9, 0.0, 0.0], [0.1, 0.7, np.inf]])


def test_broadcasting_and_several_pubs():
    expected = np.array([[truth(CIRCUIT, label, row) for row in VALUES] for label in "YZ"])
    pubs = [
        (CIRCUIT, [["Y"], ["Z"]], VALUES),
        (CIRCUIT, ["Y", "Z", "Y"], VALUES),
        (CIRCUIT, ["Y", {"Z": 2, "I": 5}], {(t, g, a): VALUES[0, ::-1]}),
        (CIRCUIT, "0", VALUES[:, None]),
    ]
    grid, pairs, one, projector = (r.data for r in KrausSeriesEstimator().gradient(pubs).result())
    assert grid.shape == grid.evs.shape == grid.stds.shape == (2, 3, 3)
    np.testing.assert_allclose(grid.evs, expected, atol=1e-6)
    np.testing.assert_allclose(pairs.evs, expected[[0, 1, 0], [0, 1, 2]], atol=1e-6)
    np.testing.assert_allclose(one.evs, expected[:, 0] * [[1], [2]], atol=1e-6)
    np.testing.assert_allclose(projector.evs, expected[1, :, None] / 2, atol=1e-6)


@pytest.mark.parametrize("primitive", [None, SamplerV2()])
def test_nothing_runs_where_nothing_depends_on_a_parameter(primitive):
    unseen = QuantumCircuit(2)
    unseen.rx(a, 1)
    pubs = [
        (CIRCUIT.assign_parameters(VALUES[0]), ["X", "Z"]),
        (QuantumCircuit(1), "Z"),
        (unseen, ["IZ", "II"], [[[0.1]], [[0.2]], [[0.3]]]),
        (CIRCUIT, "Z", np.zeros((0, 3))),
    ]
    results = KrausSeriesEstimator(primitive).gradient(pubs).result()
    assert [r.data.evs.shape for r in results] == [(2, 0), (0,), (3, 2, 1), (0, 3)]
    assert not any(r.data.evs.any() or r.metadata["num_circuits"] for r in results)


@pytest.mark.parametrize("primitive", [StatevectorEstimator(), EstimatorV2()])
def test_other_exact_estimators(primitive):
    found = gradient_of((CIRCUIT, "Y", VALUES[0]), primitive)
    np.testing.assert_allclose(found.data.evs, truth(CIRCUIT, "Y", VALUES[0]), atol=1e-6)


def test_a_noisy_device_and_its_mitigation():
    pub = evolving(LindbladSystem(None, [lowering(2)], [g]), 2.0), "Z", [0.3]
    expected, device = truth(*pub), ScheduledSampler(FakeManilaV2(), seed=1)
    plain, mitigated = (gradient_of(pub, device, 0.02, mitigate=m, seed=1) for m in (False, True))
    bias = abs(plain.data.evs - expected)
    assert 3 * plain.data.stds < bias < plain.metadata["device_error"] < 10 * bias
    assert abs(mitigated.data.evs - expected) < 3 * mitigated.data.stds


@pytest.mark.parametrize(("primitive", "precision"), [(None, None), (SamplerV2(seed=1), 0.1)])
def test_a_saved_plan_gives_the_gradient(primitive, precision, tmp_path):
    estimator = KrausSeriesEstimator(primitive)
    job = estimator.gradient([(CIRCUIT, "Y", VALUES[:2])], precision=precision)
    expected = job.result()[0].data
    job.plan.save(tmp_path / "plan.zip")
    results = [(primitive or EstimatorV2()).run(pubs).result() for pubs in job.plan.jobs]
    found = KrausSeriesPlan.load(tmp_path / "plan.zip").reconstruct(results)[0].data
    np.testing.assert_allclose(found.evs, expected.evs, atol=1e-6)
    np.testing.assert_allclose(found.stds, expected.stds, atol=1e-6)


def test_a_failed_job_is_retried():
    class FailsOnce(StatevectorEstimator):
        calls = 0

        def run(self, pubs, *, precision=None):
            self.calls += 1
            if self.calls == 1:
                raise RuntimeError("offline")
            return super().run(pubs, precision=precision)

    job = KrausSeriesEstimator(FailsOnce()).gradient([(CIRCUIT, "Y", VALUES[0])])
    with pytest.raises(Exception, match="offline"):
        job.result()
    found = job.retry().result()[0].data.evs
    np.testing.assert_allclose(found, truth(CIRCUIT, "Y", VALUES[0]), atol=1e-6)


@pytest.mark.parametrize(("primitive", "precision"), [(None, None), (SamplerV2(seed=1), 0.06)])
def test_angles_in_control_flow(primitive, precision):
    circuit = QuantumCircuit(2, 1)
    circuit.ry(a, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.ry(b, 1)
    with circuit.for_loop(range(3)) as index:
        circuit.rz(index * a, 1)
    with circuit.for_loop(range(2)):
        circuit.rz(b, 1)
    found = gradient_of((circuit, "XI", [1.0, 0.4]), primitive, precision).data
    # ⟨X⟩ = sin²(a/2)·sin(b)·cos(3a + 2b).
    weight, cos, sin = np.sin(0.5) ** 2, np.cos(3.8), np.sin(3.8)
    by_a = np.sin(0.4) * (np.sin(1) / 2 * cos - 3 * weight * sin)
    by_b = weight * (np.cos(0.4) * cos - 2 * np.sin(0.4) * sin)
    assert (np.abs(found.evs - [by_a, by_b]) < 4 * found.stds + 1e-9).all()


def after_h(add):
    circuit = QuantumCircuit(2, 1)
    circuit.h(0)
    add(circuit)
    return circuit


def while_loop(circuit):
    with circuit.while_loop((0, 0)):
        circuit.rx(a, 0)
        circuit.measure(0, 0)


@pytest.mark.parametrize(
    ("circuit", "value", "message"),
    [
        (after_h(lambda c: c.rx(a.abs(), 0)), 0.0, "no finite derivative at a = 0"),
        (after_h(lambda c: c.rx(a**0.5, 0)), -1.0, "must be real"),
        (after_h(lambda c: c.append(DiagonalContractionGate([a, 0]), [0, 1])), 1.0, "no finite"),
        (after_h(lambda c: c.delay(a, 0)), 1.0, "no definition"),
        (after_h(while_loop), 1.0, "any number of times"),
        (evolving(LindbladSystem(None, ["IX"], [g]), 1.0), -0.1, "must not be negative"),
        (evolving(LindbladSystem(None, [["IX", g**0.25]]), 1.0), 0.0, "as a rate"),
        (evolving(LindbladSystem([["IX", 1j * a]], ["IZ"]), 1.0), 0.0, "not Hermitian"),
        (evolving(LindbladSystem([[lowering(4), a]], ["IZ"]), 1.0), 0.0, "not Hermitian"),
        (evolving(LindbladSystem(np.kron(X, Z))), -1.0, "time is negative"),
    ],
)
def test_refusals(circuit, value, message):
    with pytest.raises(KrausSeriesError, match=message):
        gradient_of((circuit, "Z" * circuit.num_qubits, [value]), SamplerV2(), 0.1)


def test_an_optimizer_finds_the_time_of_a_damped_flip():
    circuit, estimator = QuantumCircuit(1), KrausSeriesEstimator()
    circuit.append(LindbladEvolution(LindbladSystem(X / 2, [Z], [0.1]), t), [0])

    def value(x):
        return estimator.run([(circuit, "Z", x)]).result()[0].data.evs

    def slope(x):
        return estimator.gradient([(circuit, "Z", x)]).result()[0].data.evs

    found = L_BFGS_B().minimize(value, [1.0], jac=slope, bounds=[(0, 5)])
    assert found.x == pytest.approx(np.pi / np.sqrt(1 - 0.1**2), abs=1e-4)
