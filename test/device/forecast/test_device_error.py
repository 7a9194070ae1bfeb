"""``device_error`` beside the bias on the scheduled noise model, and beside what theory gives."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesSampler,
    models,
    simulate,
)

from ...benchmarks.scheduled import ScheduledSampler
from ...benchmarks.survival import transverse_ising, xxz
from ...circuits import pauli
from ...spins import sites
from .devices import evolved, line

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave", "ignore:Duration is rounded")
tolerates_noise = pytest.mark.filterwarnings("ignore:.*mostly noise")
refuses_noise = pytest.mark.filterwarnings("error:.*mostly noise")
NOISY = {"lifetime": 5e-5, "cz": 0.01, "sx": 5e-4, "measure": 0.02}
OSCILLATOR = models.damped_oscillator(2, 1.0, 0.4)


def pub_of(circuit, observables, times):
    return circuit, [[own] for own in observables], np.reshape(times, (-1, 1))


def plan_on(backend, pub, precision=0.05, kind=BackendSamplerV2, **options):
    estimator = KrausSeriesEstimator(kind(backend=backend), seed=1, **options)
    return estimator.plan([pub], precision=precision)


def loud_and_quiet(plan, backend):
    """The data of the plan's one PUB, with the device's noise and without."""
    for loudness in (1, 0):
        sampler = ScheduledSampler(backend, seed=loudness, loudness=loudness)
        yield plan.reconstruct([sampler.run(job).result() for job in plan.jobs])[0].data


def signs(bits):
    return 1 - 2 * bits.to_bool_array(order="little").mean(axis=-2)


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.cx(range(size - 1), range(1, size))
    return circuit


CASES = {
    "shifts": (evolved(OSCILLATOR, "11"), sites("Z", 2), [0.3, 2.0]),
    "filters": (evolved(OSCILLATOR, "1+"), [*sites("X", 2), SparseObservable("10")], [0.5]),
    "stinespring": (evolved(OSCILLATOR, "11", dilation="stinespring"), sites("Z", 2), [0.3]),
    "pauli": (evolved(models.pauli_channel({"XI": 0.1, "ZZ": 0.2}), "0+"), ["ZX"], [0.5]),
    "dense": (evolved(*xxz(2, "loss"), method="numeric"), sites("Z", 2), [0.4]),
    "steps": (evolved(*xxz(4, "none"), method="steps", steps=(2, 3)), sites("Z", 4), [0.3]),
}


@refuses_noise
@pytest.mark.parametrize("name", CASES)
def test_it_is_a_little_above_the_worst_bias(name):
    backend = line(5, **NOISY)
    plan = plan_on(backend, pub_of(*CASES[name]), precision=0.004)
    loud, quiet = loud_and_quiet(plan, backend)
    worst = np.abs(loud.evs - quiet.evs).max()
    assert worst - 0.01 < plan.device_error < 1.3 * worst + 0.01


def test_drawn_resets_count_with_their_errors_and_waits():
    backend, circuit = line(3, **NOISY), evolved(*xxz(3, "loss"), method="steps", steps=2)
    plan = plan_on(backend, pub_of(circuit, sites("Z", 3), [0.4]), precision=0.02)
    assert "drawn resets" in " ".join(str(plan).split())
    loud, quiet = loud_and_quiet(plan, backend)
    worst = np.abs(loud.evs - quiet.evs).max()
    assert worst - 0.04 < plan.device_error < 1.3 * worst + 0.04


def test_a_sample_stands_for_many_terms():
    size = 8
    system = models.pauli_channel(
        {"I" * q + "ZZ" + "I" * (size - q - 2): 1 for q in range(size - 1)}
    )
    circuit = evolved(system, "0" * size, dilation="sz-nagy")
    circuit.measure_all()
    sampler = KrausSeriesSampler(BackendSamplerV2(backend=line(size, measure=0.03)), seed=1)
    plan = sampler.plan([(circuit, [1.0])], shots=2000)
    assert plan.num_circuits > 100
    assert plan.device_error == pytest.approx(1.2 * 0.06, rel=0.05)


def test_a_chain_that_is_wider_than_the_window():
    backend = line(10, **NOISY)
    circuit = evolved(*transverse_ising(10, "none"), method="steps", steps=2)
    plan = plan_on(backend, pub_of(circuit, sites("Z", 10), [0.5]), precision=0.005)
    loud, quiet = loud_and_quiet(plan, backend)
    worst = np.abs(loud.evs - quiet.evs).max()
    assert worst - 0.01 < plan.device_error < 1.6 * worst


@tolerates_noise
@settings(max_examples=6)
@given(st.integers(0, 2**16), st.sampled_from([("cz", "rz", "sx", "x"), ("cx", "u"), ("cz", "r")]))
def test_any_circuit_of_a_sampler(seed, gates):
    backend = line(3, gates=gates, cx=0.02, u=0.002, r=0.002, **NOISY)
    circuit = random_circuit(3, 4, max_operands=2, measure=True, seed=seed)
    plan = KrausSeriesSampler(BackendSamplerV2(backend=backend)).plan([circuit], shots=100_000)
    loud, quiet = loud_and_quiet(plan, backend)
    worst = np.abs(signs(loud.c) - signs(quiet.c)).max()
    assert worst - 0.01 < plan.device_error < 1.3 * worst + 0.025


def test_a_sampler_is_not_biased_by_the_shots_that_it_drops():
    backend = line(4, **NOISY | {"measure": 0.05})
    circuit = evolved(OSCILLATOR, "11", dilation="sz-nagy").assign_parameters([0.2])
    circuit.measure_all()
    samplers = (ScheduledSampler(backend, seed=1, loudness=own) for own in (1, 0))
    loud, quiet = (
        KrausSeriesSampler(own, seed=1).run([circuit], shots=40_000).result()[0] for own in samplers
    )
    worst = np.abs(signs(loud.data.meas) - signs(quiet.data.meas)).max()
    assert worst - 0.01 < loud.metadata["device_error"] < 1.3 * worst + 0.015


@pytest.mark.parametrize("size", [12, 40])
def test_a_local_observable_does_not_feel_the_size(size):
    """A product of all fidelities would give 0.7 at 40 sites."""
    circuit = evolved(*transverse_ising(size, "none"), method="steps", steps=1)
    plan = plan_on(line(size, cz=0.01, measure=0.01), pub_of(circuit, sites("Z", size), [0.01]))
    # A site has four gates, each of which takes 4/3 of its error, and a reading takes twice its.
    bias = 1 - (1 - 0.04 / 3) ** 4 * 0.98
    assert bias < plan.device_error < 1.3 * bias


@tolerates_noise
@pytest.mark.parametrize("kind", [BackendSamplerV2, BackendEstimatorV2])
@pytest.mark.parametrize("size", [4, 14])
def test_a_parity_feels_every_qubit(size, kind):
    plan = plan_on(line(size, measure=0.02), (ghz(size), "X" * size), kind=kind)
    bias = 1 - 0.96**size
    assert bias < plan.device_error < 1.5 * bias


@pytest.mark.parametrize("size", [3, 12])
def test_a_sum_counts_at_norm_one(size):
    circuit, backend = QuantumCircuit(size), line(size, measure=0.02)
    circuit.x(circuit.qubits)
    total = 7 * SparsePauliOp.sum(sites("Z", size))
    plan = plan_on(backend, (circuit, total), kind=BackendEstimatorV2)
    assert 0.04 < plan.device_error < 0.055


@pytest.mark.parametrize("size", [2, 12])
def test_a_sweep_whose_ends_have_no_bias(size):
    angle, circuit = Parameter("a"), QuantumCircuit(size)
    circuit.ry(angle**2 / np.pi, circuit.qubits)
    pub = pub_of(circuit, sites("X", size), np.linspace(0, np.pi, 101))
    plan = plan_on(line(size, measure=0.05), pub, kind=BackendEstimatorV2)
    assert 0.09 < plan.device_error < 0.13


def test_a_delay_relaxes():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(10, 0, unit="us")
    plan = plan_on(line(2, lifetime=1e-4), (circuit, "Z"))
    assert plan.device_error == pytest.approx(1.2 * 2 * -np.expm1(-0.1), rel=0.02)
    assert plan.duration == pytest.approx(11.03e-6)


def test_a_bit_that_is_read_midway():
    circuit = QuantumCircuit(1, 2)
    circuit.measure(0, 0)
    circuit.h(0)
    circuit.measure(0, 1)
    plan = KrausSeriesSampler(BackendSamplerV2(backend=line(2, measure=0.05))).plan([circuit])
    assert 0.1 < plan.device_error < 0.13
    assert (plan.num_qubits, plan.two_qubit_gates) == (1, 0)


def test_control_flow_gets_a_bound_from_its_light_cone():
    circuit = QuantumCircuit(20, 20)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(range(1, 20), range(1, 20))
    plan = KrausSeriesSampler(BackendSamplerV2(backend=line(20, measure=0.02))).plan([circuit])
    assert plan.device_error == pytest.approx(1 - 0.96**2, rel=0.05)


@pytest.mark.parametrize("kind", [BackendSamplerV2, BackendEstimatorV2])
def test_it_is_the_same_before_any_mitigation(kind):
    backend, pub = line(4, **NOISY), pub_of(*CASES["filters"])
    plain, *mitigated = (
        plan_on(backend, pub, kind=kind, mitigate=own).device_error for own in (False, True, "zne")
    )
    assert plain > 0.03
    assert mitigated == pytest.approx([plain, plain], rel=0.1)


def test_it_is_zero_without_a_device_and_without_errors():
    assert simulate(OSCILLATOR, "11", 1.0, "ZI").metadata["device_error"] == 0
    backend = GenericBackendV2(4, noise_info=False)
    assert plan_on(backend, pub_of(*CASES["shifts"])).device_error == 0


def ruined(**synthesis):
    circuit = evolved(*xxz(3, "none"), **synthesis)
    return pub_of(circuit, sites("Z", 3), [0.2])


@pytest.mark.parametrize(
    ("pub", "advice"),
    [
        (ruined(method="steps", steps=4), "fewer steps"),
        (ruined(method="numeric"), 'method="steps"'),
        ((ghz(3), pauli("X" * 3, range(3), 3)), "a shallower circuit"),
    ],
)
def test_a_result_of_mostly_noise_is_warned_of_once_at_the_users_line(pub, advice):
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=line(3, cz=0.2, measure=0.1)))
    with pytest.warns(UserWarning, match=f"2 PUBs would be mostly noise.*{advice}") as caught:
        estimator.plan([pub, pub], precision=0.05)
    assert [own.filename for own in caught] == [__file__]


@refuses_noise
def test_extrapolation_is_advised_where_it_would_do():
    backend, pub = line(3, measure=0.12), (ghz(3), "XXX")
    with pytest.warns(UserWarning, match='mostly noise.*Try mitigate="zne"'):
        plan_on(backend, pub)
    assert plan_on(backend, pub, mitigate="zne").device_error > 0.5


def test_the_warning_comes_before_anything_is_sent():
    class Unused(BackendSamplerV2):
        def run(self, pubs, *, shots=None):
            pytest.fail("A job was sent.")

    estimator = KrausSeriesEstimator(Unused(backend=line(3, cz=0.2)))
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="mostly noise"):
        warnings.simplefilter("error", UserWarning)
        estimator.run([ruined(method="steps", steps=4)], precision=0.05)


@refuses_noise
def test_a_simulator_with_a_devices_pass_manager_tells_without_a_warning():
    manager = generate_preset_pass_manager(1, line(3, cz=0.2))
    plan = KrausSeriesEstimator(pass_manager=manager).plan([ruined(method="steps", steps=4)])
    assert plan.device_error > 0.5
    assert plan.duration > 0
    assert plan.qpu_seconds is None
