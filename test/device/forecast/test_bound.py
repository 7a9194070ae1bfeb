"""With control flow, ``device_error`` is a bound on the bias under the device's noise model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import BreakLoopOp, Duration, Parameter
from qiskit.circuit.classical import expr
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesSampler

from ...benchmarks.survival import xxz
from ..transpiler.devices import fake
from .devices import evolved, line

pytestmark = pytest.mark.filterwarnings("ignore:.*mostly noise", "ignore:Duration is rounded")
LIFETIME = 1e-4


def plan_on(backend, pub, layout=None):
    """The circuit runs as it is written, on the first qubits or on those of the layout."""
    circuit = pub[0] if isinstance(pub, tuple) else pub
    layout = layout or list(range(circuit.num_qubits))
    manager = generate_preset_pass_manager(0, backend, initial_layout=layout)
    sampler = KrausSeriesSampler(BackendSamplerV2(backend=backend), pass_manager=manager)
    return sampler.plan([pub], shots=20_000)


def decay(microseconds):
    """The bias of Z after a qubit in 1 has waited so long."""
    return -2 * np.expm1(-1e-6 * microseconds / LIFETIME)


def excited(num_qubits=2):
    """Qubit 0 is in 1, and so is bit 0."""
    circuit = QuantumCircuit(num_qubits, num_qubits)
    circuit.x(0)
    circuit.measure(0, 0)
    return circuit


def flipped():
    circuit = excited()
    with circuit.if_test((0, 1)):
        circuit.x(1)
    return circuit


def test_a_flip_and_a_long_wait_on_a_fake_backend():
    backend, circuit = fake("Boston"), flipped()
    circuit.delay(30, 1, unit="us")
    circuit.measure(1, 1)
    plan = plan_on(backend, circuit, [0, 1])
    readout = backend.properties().qubit_property
    misread = [readout(qubit)["prob_meas0_prep1"][0] for qubit in (0, 1)]
    survives = np.exp(-30e-6 / backend.target.qubit_properties[1].t1)
    bias = 2 * (1 - survives * (1 - misread[0]) * (1 - misread[1]))
    assert bias < plan.device_error < 1.1 * bias


def wait_in_branch(circuit):
    with circuit.if_test((0, 1)) as otherwise:
        circuit.delay(30, 1, unit="us")
    with otherwise:
        circuit.delay(20, 1, unit="us")


def wait_in_switch(circuit):
    with circuit.switch(circuit.cregs[0]) as case:
        for value in range(3):
            with case(value):
                circuit.delay(30, 1, unit="us")


def wait_in_loop(circuit):
    with circuit.for_loop(range(3)):
        circuit.delay(10, 1, unit="us")


def wait_by_loop_index(circuit):
    with circuit.for_loop((5, 10, 15)) as index:
        circuit.delay(index, 1, unit="us")


def wait_for_a_bit(circuit):
    circuit.barrier()
    circuit.delay(28, 0, unit="us")
    circuit.measure(0, 0)
    with circuit.if_test(expr.logic_not(circuit.clbits[0])):
        circuit.z(1)


def wait_for_an_expression(circuit):
    circuit.delay(expr.add(expr.mul(Duration.us(10), 2.0), Duration.us(10)), 1)


def wait_before_a_skipped_reset(circuit):
    circuit.delay(29, 1, unit="us")
    with circuit.for_loop(range(1)):
        with circuit.if_test((0, 1)):
            circuit.break_loop()
        circuit.reset(1)


@pytest.mark.parametrize(
    "wait",
    [
        wait_in_branch,
        wait_in_switch,
        wait_in_loop,
        wait_by_loop_index,
        wait_for_a_bit,
        wait_for_an_expression,
        wait_before_a_skipped_reset,
    ],
)
def test_every_way_to_wait_counts_once(wait):
    circuit = flipped()
    wait(circuit)
    circuit.measure(1, 1)
    backend = line(2, LIFETIME)
    backend.target.add_instruction(BreakLoopOp, name="break_loop")
    assert decay(29) < plan_on(backend, circuit).device_error < decay(35)


def test_a_delay_with_a_parameter_counts_at_its_longest():
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.delay(Parameter("wait"), 0)
    circuit.measure(0, 0)
    backend = line(2, LIFETIME)
    ticks = np.round(np.array([[0], [30e-6], [10e-6]]) / backend.dt)
    assert decay(30) < plan_on(backend, (circuit, ticks)).device_error < decay(31)


def test_waiting_in_0_and_dephasing_in_z_are_harmless():
    backend, circuit = line(2), excited()
    backend.target.qubit_properties = [QubitProperties(1.0, 1e-5), QubitProperties(1e-4, 1e-4)]
    circuit.delay(50, unit="us")
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure([0, 1], [0, 1])
    assert plan_on(backend, circuit).device_error < 0.002


def test_a_misread_bit_counts_through_a_variable():
    circuit = excited()
    flag = circuit.add_var("flag", False)
    circuit.store(flag, circuit.clbits[0])
    with circuit.if_test(flag):
        circuit.x(1)
    circuit.measure(1, 1)
    assert plan_on(line(2, measure=0.02), circuit).device_error == pytest.approx(
        2 * (1 - 0.98**2), rel=1e-3
    )


def test_a_while_loop_may_go_round_any_number_of_times():
    circuit = excited()
    with circuit.while_loop((0, 1)):
        circuit.x(1)
        circuit.reset(0)
        circuit.ry(3.1, 0)
        circuit.measure(0, 0)
    circuit.measure(1, 1)
    with pytest.warns(UserWarning, match="may be mostly noise.*only an upper bound"):
        assert plan_on(line(2, x=1e-4), circuit).device_error == pytest.approx(2)


@pytest.mark.parametrize("kind", [BackendSamplerV2, BackendEstimatorV2])
def test_the_terms_of_an_observable_are_misread_one_by_one(kind):
    """X + Z has the norm √2, and each of its two terms is measured apart."""
    circuit = flipped()
    circuit.ry(np.pi / 4, 1)
    estimator = KrausSeriesEstimator(kind(backend=line(2, measure=0.02)))
    plan = estimator.plan([(circuit, SparsePauliOp(["XI", "ZI"]))], precision=0.05)
    assert 1 - 0.96**2 < plan.device_error < 0.115


@pytest.mark.parametrize("synthesis", [{"method": "steps", "steps": 1}, {"dilation": "sz-nagy"}])
def test_it_covers_an_evolution_with_drawn_resets_or_filters(synthesis):
    """A condition that never holds changes no value, so the bound must cover the forecast."""
    plain = evolved(*xxz(2, "loss"), **synthesis)
    dynamic = plain.copy()
    dynamic.add_register(ClassicalRegister(1))
    with dynamic.if_test((0, 1)):
        dynamic.x(0)
    backend = line(4, LIFETIME, cz=0.002, sx=1e-4, measure=0.01)
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=backend), seed=1)
    forecast, bound = (
        estimator.plan([(own, ["IZ", "ZI"], [0.3])], precision=0.05).device_error
        for own in (plain, dynamic)
    )
    assert forecast / 1.2 < bound < 6 * forecast


def test_a_box_lasts_as_long_as_it_says():
    circuit = flipped()
    with circuit.box(duration=30, unit="us"):
        circuit.z(1)
    circuit.measure(1, 1)
    assert decay(30) < plan_on(line(2, LIFETIME), circuit).device_error < decay(32)


def random_dynamic_circuit(rng, size=3):
    circuit = QuantumCircuit(size, size)

    def add(count, depth):
        for _ in range(count):
            a, bit = map(int, rng.integers(size, size=2))
            match rng.integers(9 if depth < 2 else 6):
                case 0:
                    circuit.x(a)
                case 1:
                    circuit.ry(rng.choice([1, 2, 3]) * np.pi / 2, a)
                case 2:
                    circuit.cx(a, 1 if a != 1 else 0)
                case 3:
                    circuit.delay(int(rng.integers(1, 20)) * 1600, a)
                case 4:
                    circuit.measure(a, bit)
                case 5:
                    circuit.reset(a)
                case 6:
                    with circuit.for_loop(range(2)):
                        add(2, depth + 1)
                case _:
                    circuit.measure(a, bit)
                    with circuit.if_test((bit, int(rng.integers(2)))) as otherwise:
                        add(2, depth + 1)
                    with otherwise:
                        add(1, depth + 1)

    circuit.x(circuit.qubits)
    add(5, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(range(size), range(size))
    return circuit


def signs(circuit, shots, noise=None):
    simulator = AerSimulator(noise_model=noise, max_parallel_threads=1, seed_simulator=1)
    counts = simulator.run(circuit, shots=shots).result().get_counts()
    bits = np.array([list(key) for key in counts], dtype=int)
    return 1 - 2 * np.average(bits, axis=0, weights=list(counts.values()))


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.sampled_from([0.3, 1, 2]))
def test_no_bit_is_biased_further_on_aer(seed, t2_over_t1):
    backend, shots = line(3, cz=0.01, sx=0.002, x=0.002, measure=0.01), 1000
    backend.target.qubit_properties = [QubitProperties(5e-5, t2_over_t1 * 5e-5)] * 3
    plan = plan_on(backend, random_dynamic_circuit(np.random.default_rng(seed)))
    circuit = plan.jobs[0][0].circuit
    bias = signs(circuit, shots, NoiseModel.from_backend(backend)) - signs(circuit, shots)
    assert np.abs(bias).max() < plan.device_error + 3 * (2 / shots) ** 0.5
