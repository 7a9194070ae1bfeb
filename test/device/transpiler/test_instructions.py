"""Devices without a reset, with a faster one, and with rzz."""

from unittest.mock import MagicMock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit.transpiler import CouplingMap, Target, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import EstimatorV2 as RuntimeEstimator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)
from qiskit_kraus_series.device.transpiler.native_instructions import with_rzz_in_range

from ...circuits import DAMPED
from ...oracle import final_state
from ...spins import sites, transverse
from .devices import chain, evolving, fake, ising_on, planned


def manager_with(*names, level=2):
    target = Target.from_configuration(
        ["cz", "rz", "sx", "x", "measure", *names], coupling_map=CouplingMap.from_grid(3, 4)
    )
    return generate_preset_pass_manager(level, target=target, seed_transpiler=1)


def expected(circuit, observables):
    state = final_state(circuit)
    return np.array([state.expectation_value(each).real for each in observables])


def with_a_reset():
    circuit = QuantumCircuit(2)
    circuit.reset(1)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.append(LindbladEvolution(DAMPED, 0.7), [1])
    return circuit


@pytest.mark.parametrize("name", ["Miami", "Berlin"])
def test_eight_ising_sites_run_without_a_reset(name):
    for circuit in planned(fake(name), evolving(models.ising_model(8, 1, 0.5, loss=0.2), 1)):
        assert set(circuit.count_ops()) <= {*fake(name).operation_names, "barrier"}


@pytest.mark.filterwarnings("ignore:Steps leave")
def test_steps_take_fresh_ancillas_where_there_is_no_reset():
    circuit, observables = evolving(transverse(2), 0.5, method="steps", steps=3), sites("Z", 2)
    estimator = KrausSeriesEstimator(pass_manager=manager_with())
    job = estimator.run([(circuit, observables)])
    assert all("reset" not in pub.circuit.count_ops() for pub in job.plan.jobs[0])
    np.testing.assert_allclose(job.result()[0].data.evs, expected(circuit, observables), atol=0.01)


def test_a_users_reset_becomes_a_fresh_qubit():
    circuit, observables = with_a_reset(), sites("Z", 2)
    estimator = KrausSeriesEstimator(AerSampler(seed=1), pass_manager=manager_with())
    data = estimator.run([(circuit, observables)], precision=0.02).result()[0].data
    assert (np.abs(data.evs - expected(circuit, observables)) < 4 * data.stds + 1e-9).all()


def test_too_many_ancillas_are_refused_by_name():
    circuit = evolving(transverse(40), 1.0, method="steps", steps=8)
    with pytest.raises(KrausSeriesError, match="fake_miami has no reset"):
        planned(fake("Miami"), circuit)


@pytest.mark.filterwarnings("ignore:Steps leave")
@pytest.mark.parametrize("way", ["estimator", "sampler", "simulate"])
def test_a_fake_device_refuses_fresh_ancillas_that_its_simulator_cannot_hold(way):
    backend, system = fake("Miami"), transverse(8)
    steps = {"method": "steps", "steps": 6}
    circuit, observables = evolving(system, 1.0, **steps), sites("Z", 8)
    with pytest.raises(KrausSeriesError, match=r"fake_miami is simulated .* has no reset"):
        if way == "estimator":
            KrausSeriesEstimator(RuntimeEstimator(backend)).run([(circuit, observables)])
        elif way == "sampler":
            circuit.measure_all()
            KrausSeriesSampler(BackendSamplerV2(backend=backend)).run([circuit])
        else:
            synthesis, sampler = KrausSeriesEvolution(**steps), RuntimeSampler(backend)
            simulate(system, "0" * 8, [1.0], observables, synthesis=synthesis, estimator=sampler)


def turned(width, angle):
    circuit = QuantumCircuit(width)
    circuit.ry(angle, circuit.qubits)
    circuit.measure_all()
    return circuit


@pytest.mark.filterwarnings("ignore:.*no QubitProperties")
def test_a_wide_simulated_device_runs_what_takes_no_statevector():
    backend = GenericBackendV2(60, coupling_map=CouplingMap.from_line(60), noise_info=False, seed=1)

    def counts(angle, **options):
        sampler = AerSampler.from_backend(AerSimulator.from_backend(backend, **options))
        job = KrausSeriesSampler(sampler).run([turned(60, angle)], shots=5)
        return job.result()[0].data.meas.get_counts()

    assert counts(np.pi) == {"1" * 60: 5}
    assert counts(1e-6, method="matrix_product_state") == {"0" * 60: 5}
    with pytest.raises(KrausSeriesError, match=r"is simulated on this machine.* 60 qubits"):
        counts(0.3)


@pytest.mark.filterwarnings("error:.*can take hours")
def test_a_fake_device_warns_before_a_slow_simulation():
    with pytest.raises(UserWarning, match=r"fake_fez is simulated .* 24 qubits"):
        KrausSeriesSampler(RuntimeSampler(fake("Fez"))).run([turned(24, 0.3)])


@pytest.mark.parametrize("name", ["reset", "if_else"])
def test_an_instruction_that_the_device_lacks_is_named(name):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    if name == "reset":
        circuit.reset(0)
    else:
        with circuit.if_test((0, 1)):
            circuit.x(0)
    circuit.measure(0, 0)
    with pytest.raises(KrausSeriesError, match=f"fake_miami has no {name}"):
        KrausSeriesSampler(RuntimeSampler(fake("Miami"))).plan([circuit])


class OfflineBoston(IBMBackend):
    """What Runtime takes for a real device. It has nobody to send a job to."""

    def __init__(self):
        super().__init__(fake("Boston").configuration(), MagicMock(), MagicMock())

    @property
    def target(self):
        return fake("Boston").target

    def properties(self, *_, **__):
        return fake("Boston").properties()


def test_a_real_device_gets_its_faster_reset_and_a_simulated_one_does_not():
    for circuit in planned(OfflineBoston(), with_a_reset()):
        assert "reset_2" in circuit.count_ops()
        assert "reset" not in circuit.count_ops()
    for circuit in planned(fake("Boston"), with_a_reset()):
        assert "reset" in circuit.count_ops()
        assert "reset_2" not in circuit.count_ops()


def rzz_angles(plan):
    return np.array(
        [
            float(item.params[0])
            for pub in plan.jobs[0]
            for bound in pub.parameter_values.bind_all(pub.circuit).flat
            for item in bound.get_instructions("rzz")
        ]
    )


def test_a_bond_is_one_rzz_unless_runtime_twirls():
    backend, circuit = fake("FractionalBackend"), ising_on(chain(3), steps=2)
    (found,) = planned(backend, circuit)
    (plain,) = planned(fake("ManilaV2"), circuit)
    assert "cx" not in found.count_ops()
    assert 2 * found.count_ops()["rzz"] == plain.count_ops()["cx"]
    sampler = RuntimeSampler(backend)
    sampler.options.twirling.enable_gates = True
    plan = KrausSeriesEstimator(sampler).plan([(circuit, "ZZZ")], precision=0.1)
    assert not len(rzz_angles(plan))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-4, 4), st.floats(0.01, 6), st.booleans(), st.sampled_from([1, 3]))
def test_rzz_stays_in_its_range(coupling, time, is_swept, level):
    hamiltonian = SparsePauliOp(["ZZII", "IZZI", "ZIZZ"], [coupling, -0.7, 1.3])
    system = LindbladSystem(hamiltonian, [SparsePauliOp("IIIZ")], [0.1])
    angle, span = Parameter("angle"), Parameter("span")
    circuit = QuantumCircuit(4)
    circuit.h(range(4))
    circuit.rzz(angle, 0, 1)
    circuit.cry(angle, 1, 2)
    for _ in range(2):
        circuit.append(LindbladEvolution(system, span if is_swept else time), range(4))
    values = np.array([[-2.0, time], [5.0, time / 3]])[:, : circuit.num_parameters]
    observables = sites("X", 4) + sites("Y", 4)
    estimator = KrausSeriesEstimator(pass_manager=manager_with("rzz", "reset", level=level))
    job = estimator.run([(circuit, [[each] for each in observables], values)])
    wanted = [expected(circuit.assign_parameters(row), observables) for row in values]
    np.testing.assert_allclose(job.result()[0].data.evs.T, wanted, atol=1e-6)
    angles = rzz_angles(job.plan)
    assert angles.min() >= 0
    assert angles.max() <= np.pi / 2 + 1e-10


@pytest.mark.parametrize("angle", [-4.0, -2.0, -0.3, 0.3, 2.0, 4.0, 7.0])
def test_a_fixed_rzz_is_folded(angle):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.rzz(angle, 0, 1)
    folded = with_rzz_in_range(circuit)
    assert Operator(folded).equiv(circuit)
    assert 0 <= folded.get_instructions("rzz")[0].params[0] <= np.pi / 2
