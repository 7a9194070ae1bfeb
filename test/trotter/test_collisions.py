"""Collective jumps, which Trotter steps apply by collisions with an ancilla."""

import re

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.linalg import expm

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..benchmarks.scheduled import ScheduledSampler
from ..circuits import pauli
from ..device.forecast.devices import evolved, line
from ..emitters import cascade, dicke_z, emitters, waveguide
from ..spins import as_qobj, sites, solved
from .test_fitted_parts import boston, gates_of, hopping, stepped

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error", "ignore:.* mostly noise")

LOWERING = emitters(np.ones(4))
OBSERVABLES = [*sites("Z", 4), pauli("X", [1], 4), pauli("XY", [0, 3], 4)]


def by_steps(steps=None):
    return KrausSeriesEvolution(method="steps", steps=steps)


def any_operators(size, seed):
    rng = np.random.default_rng(seed)
    return [
        sum(0.3 * complex(*rng.normal(size=2)) * pauli(letter, [n], size) for letter in "XYZ")
        for n in range(size)
    ]


def with_phases(size, letters="XY"):
    return emitters(np.linspace(0.5, 1, size) * np.exp(1j * np.arange(size)), letters)


def shuffled(operators):
    return [operators[n] for n in np.random.default_rng(0).permutation(len(operators))]


def chiral(operators, chirality=1.0):
    return LindbladSystem(chirality * cascade(operators), [sum(operators)])


def two_way(size):
    hamiltonian, rates = waveguide(0.37 * np.arange(size))
    return LindbladSystem(hamiltonian, emitters(np.ones(size)), rates)


@pytest.mark.parametrize(
    "system",
    [
        LindbladSystem(None, [sum(emitters(np.ones(7)))]),
        LindbladSystem(sum(sites("X", 7)), [sum(with_phases(7)), *emitters(np.full(7, 0.4))]),
    ],
    ids=["alone", "with a drive and loss"],
)
def test_seven_emitters_agree_with_qutip_by_default(system):
    observables = [pauli("Z", [0], 7), pauli("Z", [6], 7), pauli("XY", [1, 4], 7)]
    result = simulate(system, "1" * 7, [0.3], observables)
    error = np.abs(result.evs - solved(system, "1" * 7, [0.3], observables)).max()
    assert error <= result.metadata["step_error"] < 1e-4


SYSTEMS = {
    "dicke": LindbladSystem(None, [sum(LOWERING)]),
    "any sum": LindbladSystem(hopping(4), [sum(any_operators(4, 0))]),
    "dephasing": LindbladSystem(sum(sites("X", 4)), [sum(sites("Z", 4)) / 2]),
    "thermal": LindbladSystem(None, [sum(LOWERING), sum(LOWERING).adjoint() / 2]),
    "driven cascade": chiral([0.4j * pauli("I", [0], 4), *LOWERING[::-1]]),
    "two cascades": LindbladSystem(
        cascade(LOWERING) + cascade(sites("Z", 4)[:1] + with_phases(4, "ZX")[1:]),
        [sum(LOWERING), sum(sites("Z", 4)[:1] + with_phases(4, "ZX")[1:])],
    ),
    "partly chiral": chiral(shuffled(with_phases(4, "YZ")), 0.6),
    "waveguide": two_way(4),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_gates_of_a_device_apply_the_collisions(name):
    system, truth = SYSTEMS[name], solved(SYSTEMS[name], "1+1r", [0.2], OBSERVABLES)
    in_gates = stepped(system, "1+1r", [0.2], OBSERVABLES, (2, 4))
    whole = simulate(system, "1+1r", [0.2], OBSERVABLES, synthesis=by_steps((2, 4)))
    assert np.abs(in_gates.evs - truth).max() < min(in_gates.metadata["step_error"], 0.01)
    assert np.abs(in_gates.evs - whole.evs).max() < 2e-3


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from([1, 5, (3, 6)]), st.floats(0.1, 1.5))
def test_the_step_error_covers_any_sum_of_operators(seed, steps, time):
    operators = any_operators(5, seed)
    hamiltonian = sum(sites("X", 5)) + seed % 2 * cascade(operators)
    system, observables = LindbladSystem(hamiltonian, [sum(operators)]), sites("Z", 5)
    result = simulate(system, "11+01", [time], observables, synthesis=by_steps(steps))
    error = np.abs(result.evs - solved(system, "11+01", [time], observables)).max()
    assert error <= result.metadata["step_error"]


@pytest.mark.parametrize(("size", "steps", "time"), [(24, 16, 0.13), (50, 4, 0.3)])
def test_the_step_error_grows_with_the_emitters(size, steps, time):
    # One symmetric collision, in the Dicke basis, errs less than a pass along the sites.
    excited = np.arange(size + 1)
    chances = np.sin(np.sqrt(excited * (size - excited + 1) * time / steps / 2)) ** 2
    collision = np.diag(1 - chances) + np.diag(chances[1:], 1)
    value = (1 - 2 * excited / size) @ np.linalg.matrix_power(collision, 2 * steps)[:, -1]
    error = abs(value - dicke_z(size, [time])[0])
    system = LindbladSystem(None, [sum(emitters(np.ones(size)))])
    pub = evolved(system, "1" * size, steps=steps), pauli("Z", [0], size), [time]
    plan = KrausSeriesEstimator().plan([pub], precision=0.1)
    reported = float(re.search(r"step error +about (\S+)", repr(plan)).group(1))
    assert 0.05 < error < 1.1 * reported < 8 * error


@pytest.mark.parametrize(
    ("system", "most"),
    [
        (LindbladSystem(None, [sum(with_phases(24, "ZX"))]), 24),
        (chiral(shuffled(with_phases(24))), 20),
        (two_way(24), 24),
    ],
    ids=["dicke", "chiral", "waveguide"],
)
def test_four_steps_take_few_gates_a_site_after_routing(system, most):
    assert gates_of(system, boston(), steps=4) <= most * system.num_qubits


def test_a_burst_that_takes_too_many_steps_is_refused_by_name():
    system = LindbladSystem(None, [sum(emitters(np.ones(50)))])
    with pytest.raises(KrausSeriesError, match="collective jump on 50 qubits"):
        gates_of(system, boston())


def test_the_ancilla_follows_a_chain_of_any_numbering():
    order = np.random.default_rng(1).permutation(8).tolist()
    system = LindbladSystem(hopping(8).apply_layout(order), [sum(with_phases(8))])
    in_order = LindbladSystem(hopping(8), [sum(with_phases(8))])
    device = line(10, cz=2e-3)
    assert (
        gates_of(system, device, steps=1) == gates_of(in_order, device, steps=1) <= 46 + 2 * 3 * 7
    )


def test_a_cascade_is_found_beside_other_couplings_and_with_a_parameter():
    rate, operators = Parameter("rate"), with_phases(18)
    free = [cascade(operators) * 4, rate / 2]
    system = LindbladSystem([hopping(18), free], [sum(operators)], [2 * rate])
    pub = evolved(system, "1" * 18, steps=1), pauli("Z", [0], 18), [0.3, 0.1]
    plan = KrausSeriesEstimator(AerSampler()).plan([pub], precision=0.1)
    assert plan.two_qubit_gates <= 2 * 18 + 2 * 3 * 17


def test_emitters_typed_as_matrices_take_collisions():
    total = sum(
        qutip.expand_operator(np.exp(1j * n) * qutip.destroy(2), [2] * 6, n) for n in range(6)
    )
    assert gates_of(LindbladSystem(None, [total]), line(8, cz=2e-3), steps=2) == 2 * (6 * 6 - 2)


def test_three_sites_take_collisions_only_on_a_noisy_device():
    system, observables = LindbladSystem(None, [sum(with_phases(3))]), sites("Z", 3)
    truth = solved(system, "111", [0.5], observables)
    assert gates_of(system, line(5, cz=2e-3), method="steps", steps=2) <= 2 * 16
    result = stepped(system, "111", [0.5], observables, (2, 4))
    assert np.abs(result.evs - truth).max() < result.metadata["step_error"] < 0.05
    exact = simulate(system, "111", [0.5], observables, synthesis=by_steps(1))
    assert np.allclose(exact.evs, truth, atol=1e-6)


def test_rates_and_amplitudes_may_depend_on_time():
    def pulse(t):
        return 2 * np.exp(-(((t - 0.3) / 0.1) ** 2))

    def phase(t):
        return np.exp(3j * t)

    left, right = sum(LOWERING[:2]), sum(LOWERING[2:])
    system = LindbladSystem([[cascade(LOWERING), pulse]], [sum(LOWERING)], [pulse])
    turning = LindbladSystem(None, [[left, [right, phase]]])
    jumps = [as_qobj(sum(LOWERING)), lambda t: np.sqrt(pulse(t))], [as_qobj(right), phase]
    equations = (
        (system, [[as_qobj(cascade(LOWERING)), pulse]], qutip.QobjEvo([jumps[0]])),
        (turning, qutip.qzero(16), qutip.QobjEvo([as_qobj(left), jumps[1]])),
    )
    for own, hamiltonian, jump in equations:
        result = simulate(own, "1111", [0.5], OBSERVABLES, synthesis=by_steps((8, 16, 32)))
        e_ops, options = list(map(as_qobj, OBSERVABLES)), {"max_step": 0.01}
        start = qutip.basis(16, 15)
        truth = qutip.mesolve(hamiltonian, start, [0, 0.5], [jump], e_ops=e_ops, options=options)
        error = np.abs(result.evs[:, 0] - np.array(truth.expect)[:, 1]).max()
        assert error < min(result.metadata["step_error"], 0.01)


def test_the_gradient_by_a_collective_rate():
    rate, circuit = Parameter("rate"), QuantumCircuit(4)
    circuit.x(range(4))
    system = LindbladSystem(None, [sum(LOWERING)], [rate])
    circuit.append(LindbladEvolution(system, 0.4, synthesis=by_steps()), range(4))
    (result,) = KrausSeriesEstimator().gradient([(circuit, "IIIZ", [0.8])]).result()
    low, high = dicke_z(4, 0.4 * np.array([0.7999, 0.8001]))
    assert np.allclose(result.data.evs, (high - low) / 2e-4, atol=2e-3)


def test_two_evolutions_in_a_row():
    circuit = QuantumCircuit(5)
    circuit.x(range(5))
    system = LindbladSystem(None, [sum(emitters(np.ones(5)))])
    for _ in range(2):
        circuit.append(LindbladEvolution(system, 0.1, synthesis=by_steps((2, 4))), range(5))
    (result,) = KrausSeriesEstimator().run([(circuit, "IIIIZ")]).result()
    error = abs(result.data.evs - dicke_z(5, [0.2])[0])
    assert error < min(result.metadata["step_error"], 0.01)


def test_a_sampler_counts_the_quanta_that_are_left():
    circuit = evolved(SYSTEMS["dicke"], "1111", method="steps", steps=12)
    circuit.measure_all()
    (result,) = KrausSeriesSampler(AerSampler(seed=1), seed=1).run([(circuit, [0.3], 400)]).result()
    excited = np.arange(5)
    rates = excited * (5.0 - excited)
    truth = expm(0.3 * (np.diag(rates[1:], 1) - np.diag(rates)))[:, -1]
    found = np.bincount(result.data.meas.bitcount().astype(int), minlength=5) / 400
    assert np.abs(found - truth).max() < 0.07


def test_the_forecast_follows_the_travelling_ancilla():
    device, observables = line(6, cz=5e-3), sites("Z", 4)
    estimator = KrausSeriesEstimator(ScheduledSampler(device, seed=1), seed=1)
    options = {"synthesis": by_steps(3), "estimator": estimator, "precision": 0.01}
    noisy = simulate(SYSTEMS["dicke"], "1111", [0.1], observables, **options)
    quiet = simulate(SYSTEMS["dicke"], "1111", [0.1], observables, synthesis=by_steps(3))
    assert np.abs(noisy.evs - quiet.evs).max() == pytest.approx(
        noisy.metadata["device_error"], rel=0.4
    )


def test_equal_groups_of_emitters_take_turns_with_the_simulators_ancilla():
    lower = emitters(np.ones(8))
    system = LindbladSystem(pauli("XX", [3, 4], 8), [sum(lower[:4]), sum(lower[4:])])
    result = simulate(system, "1" * 8, [0.1], sites("Z", 8), synthesis=by_steps((2, 4)))
    assert np.abs(result.evs - solved(system, "1" * 8, [0.1], sites("Z", 8))).max() < 1e-3
