"""Jumps that are drawn at random, on a noiseless simulator that is told of a line of qubits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import UGate
from qiskit.primitives import BackendEstimatorV2, StatevectorSampler
from qiskit.quantum_info import PTM, Operator, Statevector, SuperOp
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.stats import chisquare

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    limits,
    models,
    simulate,
)
from qiskit_kraus_series.trotter.unraveling import RESET, Unraveling

from ..cases import random_lindbladian
from ..circuits import pauli
from ..oracle import channel, lowering
from ..spins import as_qobj, sites, solved, transverse

STEPS = KrausSeriesEvolution(method="steps")
LOSS = lowering(2)


def on_a_line(seed=1, **options):
    manager = generate_preset_pass_manager(
        1, coupling_map=CouplingMap.from_line(9), basis_gates=["cz", "rz", "sx", "x", "reset"]
    )
    kind = options.pop("kind", KrausSeriesEstimator)
    primitive = options.pop("primitive", None) or AerSampler(seed=seed)
    return kind(primitive, pass_manager=manager, seed=seed, **options)


def evolved(system, label, time):
    circuit = QuantumCircuit(len(label))
    for qubit in (q for q, bit in enumerate(reversed(label)) if bit == "1"):
        circuit.x(qubit)
    circuit.append(LindbladEvolution(system, time, synthesis=STEPS), circuit.qubits)
    return circuit


def assert_close(evs, stds, metadata, expected):
    assert (np.abs(evs - expected) < 4 * stds + metadata["step_error"]).all()


SITES = st.one_of(
    st.builds(random_lindbladian, st.just(2), st.integers(0, 10**6), st.integers(1, 3)),
    st.builds(
        lambda rates: (None, [LOSS, LOSS.T, np.diag([1, -1])], rates),
        st.lists(st.sampled_from([0, 0.25, 1, 40]), min_size=3, max_size=3),
    ),
)


@given(SITES, st.floats(0, 2))
def test_the_drawn_gates_add_up_to_the_channel_and_its_added_noise(case, time):
    exact = PTM(SuperOp(channel(*case, time))).data.real
    found = Unraveling.of(exact[None])
    assert found.channels(0)[0] == pytest.approx(exact, abs=1e-8)
    gates = [PTM(Operator(UGate(*angles))).data.real for angles in found.angles()[0]]
    (first,), (more,) = found.flips((1, 3))
    assert first.sum() == pytest.approx(1)
    reset = gates[RESET] @ np.outer([1, 0, 0, 1], [1, 0, 0, 0])
    flipped = sum(first[a] * more[b] * gates[a ^ b] for a in range(4) for b in range(4))
    drawn = found.resets[0] * reset + (1 - found.resets[0]) * flipped
    assert drawn == pytest.approx(found.channels(3)[0], abs=1e-8)


def test_loss_adds_no_noise_from_a_quarter_of_its_rate_in_dephasing():
    def excess(dephasing):
        matrix = SuperOp(channel(None, [LOSS, np.diag([1, -1])], [1, dephasing], 0.1))
        return Unraveling.of(PTM(matrix).data.real[None]).excess[0]

    assert excess(0.25) == 0
    assert excess(0.2) == pytest.approx(0.01, rel=0.2)


def test_hermitian_jumps_are_angles_of_one_template_even_without_resets():
    chain = models.xxz_chain(4)
    jumps = [pauli("Z", [0], 4), pauli("X", [1], 4) + pauli("Z", [1], 4), pauli("Y", [3], 4)]
    system = LindbladSystem(chain.hamiltonian, jumps, [0.4, 0.2, 0.3])
    observables = [*sites("Z", 4), pauli("XY", [1, 2], 4)]
    estimator = KrausSeriesEstimator(StatevectorSampler(seed=1), seed=1)
    job = estimator.run([(evolved(system, "0101", 0.7), observables)], precision=0.1)
    assert job.plan.num_qubits == 4
    (result,) = job.result()
    expected = solved(system, "0101", [0.7], observables)[:, 0]
    assert_close(result.data.evs, result.data.stds, result.metadata, expected)


def test_loss_and_gain_along_any_axis_at_several_times(tmp_path):
    jumps = [
        pauli("X", [0], 3) - 1j * pauli("Y", [0], 3),
        pauli("Y", [1], 3) + 1j * pauli("Z", [1], 3) + 0.3 * pauli("X", [1], 3),
        pauli("X", [2], 3) + 1j * pauli("Y", [2], 3),
    ]
    system = LindbladSystem(transverse(3).hamiltonian, jumps, [0.1, 0.08, 0.12])
    observables, times = [*sites("Z", 3), *sites("X", 3)], [0, 0.8]
    pub = (evolved(system, "100", Parameter("t")), [[o] for o in observables], np.c_[times])
    job = on_a_line().run([pub], precision=0.05)
    (result,) = job.result()
    assert "drawn resets" in result.metadata["route"]
    assert job.plan.num_qubits == 3
    expected = solved(system, "100", [1e-9, 0.8], observables)
    assert_close(result.data.evs, result.data.stds, result.metadata, expected)
    assert result.data.stds.max() < 0.06
    job.save(tmp_path / "plan")
    (again,) = KrausSeriesPlan.load(tmp_path / "plan").reconstruct(job.inner_results)
    assert np.array_equal(again.data.stds, result.data.stds)


def test_a_drive_and_a_swept_rate():
    chain, rate = models.xxz_chain(3, loss=1.0), Parameter("rate")
    field = sum(sites("X", 3))
    system = LindbladSystem([chain.hamiltonian, [field, np.sin]], chain.jump_operators, [rate] * 3)
    pub = (evolved(system, "011", 0.6), [[z] for z in sites("Z", 3)], [[0.0], [0.9]])
    (result,) = on_a_line().run([pub], precision=0.07).result()
    hamiltonian = [as_qobj(chain.hamiltonian), [as_qobj(field), lambda t: np.sin(t)]]
    expected = [
        solved(models.xxz_chain(3, loss=loss), "011", [0.6], sites("Z", 3), hamiltonian)
        for loss in (0.0, 0.9)
    ]
    assert "drawn" in result.metadata["route"]
    assert_close(result.data.evs, result.data.stds, result.metadata, np.hstack(expected))


@pytest.mark.parametrize("wraps_sampler", [True, False])
def test_the_scatter_over_seeds_is_within_stds(wraps_sampler):
    system, scores = models.xxz_chain(3, 0.5, loss=0.6), []
    expected = solved(system, "101", [1], sites("Z", 3))[:, 0]
    for seed in range(16 if wraps_sampler else 1):
        simulator = AerSimulator(seed_simulator=seed)
        primitive = None if wraps_sampler else BackendEstimatorV2(backend=simulator)
        pub = (evolved(system, "101", 1), sites("Z", 3))
        data = on_a_line(seed, primitive=primitive).run([pub], precision=0.15).result()[0].data
        scores.append((data.evs - expected) / data.stds)
    assert (
        0.7 * wraps_sampler < np.sqrt(np.mean(np.square(scores))) < (1.35 if wraps_sampler else 2)
    )


def test_the_added_dephasing_is_taken_out_of_a_coherence():
    system = models.ising_model(3, 0.05, loss=0.5)
    result = simulate(
        system,
        "+++",
        1,
        sum(sites("X", 3)) / 3,
        synthesis=STEPS,
        estimator=on_a_line(),
        precision=0.02,
    )
    # With the dephasing left in, it would be 0.6.
    expected = solved(system, "+++", [1], [sum(sites("X", 3)) / 3])
    assert result.evs == pytest.approx(expected, abs=0.05)
    assert result.metadata["step_error"] < 0.02


@pytest.mark.parametrize(
    ("rates", "has_ancillas"),
    [({"dephasing": 0.3}, False), ({"loss": 0.6, "dephasing": 0.3}, False), ({"loss": 0.6}, True)],
)
def test_samples_take_no_signed_way(rates, has_ancillas):
    system = models.xxz_chain(3, 0.5, **rates)
    circuit = evolved(system, "101", 1)
    circuit.measure_all()
    job = on_a_line(kind=KrausSeriesSampler).run([circuit], shots=400)
    counts = job.result()[0].data.meas.get_int_counts()
    assert (job.plan.num_qubits > 3) == has_ancillas
    expected = solved(system, Statevector.from_label("101").data, [1], []).diagonal().real
    (possible,) = np.nonzero(expected > 1e-9)
    found = [counts.get(level, 0) for level in possible]
    assert chisquare(found, 400 * expected[possible] / expected[possible].sum()).pvalue > 1e-3


def test_drawn_jumps_beside_another_channel_in_the_light_cone():
    system = models.xxz_chain(3, 0.5, loss=0.4)
    circuit = evolved(system, "101", 0.8)
    circuit.append(LindbladEvolution(models.pauli_channel({"X": 0.5}), 0.6), [0])
    (result,) = on_a_line().run([(circuit, sites("Z", 3))], precision=0.08).result()
    expected = solved(system, "101", [0.8], sites("Z", 3))[:, 0] * [np.exp(-0.6), 1, 1]
    assert_close(result.data.evs, result.data.stds, result.metadata, expected)


def test_draws_that_do_not_fit_are_announced(monkeypatch):
    monkeypatch.setattr(limits, "DRAWN_GATES", 1000)
    pub = (evolved(models.xxz_chain(3, loss=0.5), "101", 0.5), "ZII")
    with pytest.warns(UserWarning, match="Only 24 of the .* draws"):
        on_a_line().plan([pub], precision=0.05)
