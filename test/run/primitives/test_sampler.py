"""KrausSeriesSampler."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.stats import chisquare

from qiskit_kraus_series import KrausSeriesError, KrausSeriesSampler, LindbladEvolution, models

from ...cases import OSCILLATOR
from ...circuits import UNIFORM, oscillator_circuit
from ...doubles import SpySampler
from ...oracle import evolve


def measured(time=None, **settings):
    return oscillator_circuit(time, **settings).measure_all(inplace=False)


def assert_follows(bits, time):
    expected = evolve(*OSCILLATOR, UNIFORM, time).diagonal().real * len(bits)
    assert chisquare(np.bincount(bits.ravel(), minlength=8), expected).pvalue > 1e-3


@pytest.mark.parametrize("dilation", ["sz-nagy", "stinespring"])
@pytest.mark.parametrize("inner", [None, StatevectorSampler(seed=1), AerSampler(seed=1)])
def test_exactly_the_shots_asked_for_follow_the_evolved_state(inner, dilation):
    sampler, times = KrausSeriesSampler(inner, seed=1), [[[0.0], [1.3]]]
    (result,) = sampler.run([(measured(dilation=dilation), times)], shots=5001).result()
    assert isinstance(sampler, BaseSamplerV2)
    assert list(result.data) == ["meas"]
    bits = result.data.meas
    assert (bits.shape, bits.num_shots, bits.num_bits) == ((1, 2), 5001, 3)
    assert_follows(bits.array[0, 0], 0.0)
    assert_follows(bits.array[0, 1], 1.3)
    # In random order, any slice is a fair sample too.
    assert_follows(bits.array[0, 1, :1000], 1.3)
    assert result.metadata["shots"] == 5001 < result.metadata["shots_run"]


def test_registers_stay_aligned_shot_by_shot_after_routing():
    circuit = QuantumCircuit(4).compose(oscillator_circuit(1.3), [3, 0, 1])
    circuit.cx(3, 2)
    level, parity = ClassicalRegister(3, "q0"), ClassicalRegister(1, "parity")
    circuit.add_register(parity, level)
    circuit.measure([3, 0, 1, 2], [*level, *parity])
    manager = generate_preset_pass_manager(
        1, coupling_map=CouplingMap.from_line(7), basis_gates=["cx", "u"]
    )
    data = KrausSeriesSampler(pass_manager=manager, seed=2).run([circuit]).result()[0].data
    assert data.q0.num_shots == 1024
    assert np.array_equal(data.q0.array & 1, data.parity.array)
    assert_follows(data.q0.array, 1.3)


def test_an_empty_sweep():
    bits = KrausSeriesSampler().run([(measured(), np.zeros((0, 1)))]).result()[0].data.meas
    assert (bits.shape, bits.num_bits) == ((0,), 3)


def test_a_seed_repeats_the_samples():
    first, second, other = (
        KrausSeriesSampler(seed=seed).run([(measured(1.0), None, 50)]).result()[0].data.meas
        for seed in (1, 1, 2)
    )
    assert first == second != other


def test_a_circuit_without_an_evolution_is_forwarded():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.rz(Parameter("a"), 0)
    circuit.measure_all()
    pub = circuit, [0.1, 0.2], 30
    result = KrausSeriesSampler(AerSampler(seed=1)).run([pub, measured(1.0)]).result()
    assert result[0].join_data() == AerSampler(seed=1).run([pub]).result()[0].data.meas
    manager = generate_preset_pass_manager(2, basis_gates=["cx", "u"])
    bits = KrausSeriesSampler(pass_manager=manager).run([pub]).result()[0].data.meas
    assert (bits.shape, bits.num_shots) == ((2,), 30)


def test_a_hundred_qubits_of_pauli_noise_waste_no_shot():
    circuit = QuantumCircuit(100)
    rates = {"I" * q + "X" + "I" * (99 - q): 0.05 for q in range(100)}
    circuit.append(LindbladEvolution(models.pauli_channel(rates), 1.0), range(100))
    circuit.measure_all()
    (result,) = KrausSeriesSampler(seed=1).run([circuit], shots=200).result()
    assert result.data.meas.bitcount().mean() == pytest.approx(50 * -np.expm1(-0.1), abs=0.6)
    assert result.metadata["shots_run"] == 200


def misreading(rate):
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError([[1 - rate, rate], [0, 1]]), [3])
    return SpySampler(AerSampler(seed=1, options={"backend_options": {"noise_model": noise}}))


def test_more_shots_are_run_when_noise_lets_too_few_pass():
    spy = misreading(0.5)
    sampler = KrausSeriesSampler(spy, seed=1)
    pubs = [measured(1.3), measured(1.3, dilation="stinespring"), measured(0.0).copy_empty_like()]
    first_round = sampler.plan(pubs, shots=2000)
    result = sampler.run(pubs, shots=2000).result()
    assert_follows(result[0].data.meas.array, 1.3)
    assert sum(r.metadata.get("shots_run", 2000) for r in result) == spy.shots > first_round.shots
    with pytest.raises(KrausSeriesError, match="passed the ancilla filter"):
        sampler.submit(first_round).result()


def test_a_broken_filter_does_not_run_up_a_bill():
    spy = misreading(0.99)
    sampler = KrausSeriesSampler(spy, seed=1)
    with pytest.raises(KrausSeriesError, match="no more were run"):
        sampler.run([measured(1.3)]).result()
    assert spy.shots == sampler.plan([measured(1.3)]).shots


def test_refusals():
    backward = QuantumCircuit(1)
    backward.append(LindbladEvolution(models.pauli_channel({"X": 1}), -0.1), [0])
    with pytest.raises(KrausSeriesError, match="time is negative"):
        KrausSeriesSampler().run([backward.measure_all(inplace=False)])
    with pytest.raises(KrausSeriesError, match="must measure"):
        KrausSeriesSampler().run([oscillator_circuit(1.0)])
    with pytest.raises(KrausSeriesError, match="must be a V2 Sampler"):
        KrausSeriesSampler(StatevectorEstimator())
