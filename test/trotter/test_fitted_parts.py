"""Trotter steps whose parts take fitted circuits, on a noisy device."""

from functools import cache, partial

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_kraus_series import (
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
from ..device.transpiler.devices import fake
from ..spins import as_qobj, sites, solved

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error", "ignore:The result may be")
boston = partial(fake, "Boston")


def lower(site, size):
    return (pauli("X", [site], size) + 1j * pauli("Y", [site], size)) / 2


def hopping(size):
    return sum(pauli(pair, [n, n + 1], size) for n in range(size - 1) for pair in ("XX", "YY")) / 4


def on_bonds(size, jump):
    return [jump(lower(n, size), lower(n + 1, size)) for n in range(size - 1)]


def emission(left, right):
    return (left + right) / np.sqrt(2)


def transfer(left, right):
    return left @ right.adjoint()


def random_jumps(size, seed):
    rng = np.random.default_rng(seed)
    labels = [a + b for a in "IXYZ" for b in "IXYZ"]
    return [
        sum(0.1 * complex(*rng.normal(size=2)) * pauli(label, [n, n + 1], size) for label in labels)
        for n in range(size - 1)
    ]


@cache
def quiet_estimator():
    """Plans for a noisy line of qubits, and runs its gates without noise or shots."""
    manager = generate_preset_pass_manager(1, line(8, cz=2e-3), seed_transpiler=1)

    class Noiseless(AerEstimator):
        def run(self, pubs, *, precision=None):
            return super().run([(p.circuit, p.observables, p.parameter_values) for p in pubs])

    primitive = Noiseless(options={"backend_options": {"method": "density_matrix"}})
    return KrausSeriesEstimator(primitive, pass_manager=manager, seed=1)


def stepped(system, label, times, observables, steps):
    synthesis = KrausSeriesEvolution(method="steps", steps=steps)
    options = {"estimator": quiet_estimator(), "precision": 0.01, "synthesis": synthesis}
    return simulate(system, label, times, observables, **options)


def gates_of(system, backend, **synthesis):
    estimator = KrausSeriesEstimator(ScheduledSampler(backend), seed=1)
    size = system.num_qubits
    pub = evolved(system, "1" * size, **synthesis), sites("Z", size), [1.0]
    return estimator.plan([pub], precision=0.02).two_qubit_gates


def test_six_emitters_take_fewer_gates_than_a_direct_circuit():
    assert gates_of(LindbladSystem(hopping(6), on_bonds(6, emission)), boston()) <= 200


def test_any_jump_on_the_bonds_of_a_long_chain_takes_ten_gates_and_no_swaps():
    system = LindbladSystem(hopping(24), random_jumps(24, 0))
    assert gates_of(system, boston(), steps=4) <= 10 * (5 * 11 + 4 * 12) < 55 * 24


@pytest.mark.parametrize(("jump", "gates"), [(emission, 9), (transfer, 9)])
def test_a_jump_with_a_symmetry_takes_fewer_gates(jump, gates):
    system = LindbladSystem(hopping(3), on_bonds(3, jump))
    assert gates_of(system, line(5, cz=2e-3), method="steps", steps=1) <= 3 * gates


@settings(max_examples=2)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, (2, 4)]), st.floats(0.3, 2))
def test_the_step_error_covers_the_missing_kraus_operators(seed, steps, time):
    jumps = [one + other for one, other in zip(random_jumps(3, seed), on_bonds(3, emission))]
    system = LindbladSystem(hopping(3), jumps)
    observables = [*sites("Z", 3), pauli("XY", [0, 1], 3), pauli("ZZ", [1, 2], 3)]
    result = stepped(system, "1+1", [0, time], observables, steps)
    error = np.abs(result.evs - solved(system, "1+1", [0, time], observables)).max()
    assert error <= 1.01 * result.metadata["step_error"]
    assert result.metadata["truncation_error"] < 1e-4


def test_extrapolation_removes_the_first_order():
    # With jumps that commute, the missing Kraus operators are all the error there is.
    jumps = on_bonds(3, lambda left, right: 0.7 * (left + left.adjoint() + right + right.adjoint()))
    system, observables = LindbladSystem(None, jumps), [pauli("ZZ", [0, 1], 3)]
    truth = solved(system, "000", [0.5], observables)
    plain, extrapolated = (stepped(system, "000", [0.5], observables, s) for s in (8, (4, 8)))
    assert 3 * np.abs(extrapolated.evs - truth).max() < np.abs(plain.evs - truth).max()
    assert 0 < np.abs(plain.evs - truth).max() <= plain.metadata["step_error"]


def test_two_jumps_on_a_bond_and_loss_on_its_sites_share_one_ancilla():
    backward = on_bonds(3, lambda left, right: 0.6 * transfer(right, left))
    jumps = [*on_bonds(3, transfer), *backward, 0.5 * lower(1, 3)]
    system, observables = LindbladSystem(hopping(3), jumps), sites("Z", 3)
    result = stepped(system, "011", [1.0], observables, 3)
    assert result.evs == pytest.approx(solved(system, "011", [1.0], observables), abs=0.02)
    options = {"method": "steps", "steps": 1, "dilation": "stinespring"}
    assert gates_of(system, line(5, cz=2e-3), **options) <= 3 * 9 + 4 * 5 + 2 * 2


def test_bonds_share_an_ancilla_if_they_must():
    system = LindbladSystem(hopping(3), on_bonds(3, emission))
    circuit = evolved(system, "111", method="steps", steps=4, max_ancillas=1)
    (result,) = quiet_estimator().run([(circuit, sites("Z", 3), [1.0])], precision=0.01).result()
    truth = solved(system, "111", [1.0], sites("Z", 3))[:, 0]
    assert result.data.evs == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("driven", ["coupling", "jumps"])
def test_a_drive_on_a_bond(driven):
    jumps, observables = on_bonds(3, emission), sites("Z", 3)
    pulse, swell = (lambda t: 2 * np.cos(2 * t)), (lambda t: np.sin(t))
    hamiltonian = [[hopping(3), pulse]] if driven == "coupling" else hopping(3)
    varying = [[[jump, swell]] for jump in jumps] if driven == "jumps" else jumps
    result = stepped(LindbladSystem(hamiltonian, varying), "001", [1.2], observables, 4)

    def for_qutip(operator):
        if isinstance(operator, list):
            return qutip.QobjEvo([[as_qobj(term), f] for term, f in operator])
        return as_qobj(operator)

    state, e_ops = qutip.basis(8, 1), list(map(as_qobj, observables))
    c_ops = list(map(for_qutip, varying))
    truth = qutip.mesolve(for_qutip(hamiltonian), state, [0, 1.2], c_ops, e_ops=e_ops).expect
    error = np.abs(result.evs[:, 0] - np.array(truth)[:, 1]).max()
    assert error < min(result.metadata["step_error"], 0.02)


def test_the_gradient_by_a_rate_and_by_the_hopping():
    coupling, rate = Parameter("J"), Parameter("g")
    jumps, observable = on_bonds(3, emission), pauli("Z", [0], 3)
    system = LindbladSystem([[hopping(3), coupling]], jumps, [rate, rate])
    circuit, synthesis = QuantumCircuit(3), KrausSeriesEvolution(method="steps", steps=4)
    circuit.x(0)
    circuit.append(LindbladEvolution(system, 1.0, synthesis=synthesis), range(3))
    (result,) = (
        quiet_estimator().gradient([(circuit, observable, [1.5, 0.6])], precision=0.02).result()
    )

    def value(coupling, rate):
        moved = LindbladSystem(coupling * hopping(3), jumps, [rate, rate])
        return solved(moved, "001", [1.0], [observable])[0, 0]

    slopes = [value(1.51, 0.6) - value(1.49, 0.6), value(1.5, 0.61) - value(1.5, 0.59)]
    assert result.data.evs == pytest.approx(np.array(slopes) / 0.02, abs=0.02)


def test_samples_of_emitters():
    system = LindbladSystem(hopping(3), on_bonds(3, emission))
    circuit = evolved(system, "111", method="steps", steps=3)
    circuit.measure_all()
    sampler = KrausSeriesSampler(ScheduledSampler(line(5, cz=2e-3), 1, loudness=0), seed=1)
    (result,) = sampler.run([(circuit, [1.0])], shots=2000).result()
    means = result.data.meas.expectation_values(sites("Z", 3))
    assert means == pytest.approx(solved(system, "111", [1.0], sites("Z", 3))[:, 0], abs=0.07)


def test_a_dense_coupling_of_three_sites_is_fitted_exactly():
    labels = ["XYZ", "ZZX", "YXX", "ZYY", "XXZ", "YZX"]
    system = LindbladSystem(SparsePauliOp(labels, np.linspace(0.2, 0.7, 6)))
    observables = [*sites("Z", 3), *sites("X", 3)]
    truth = solved(system, "0+1", [1.0], observables)
    assert stepped(system, "0+1", [1.0], observables, 1).evs == pytest.approx(truth, abs=1e-6)
    assert gates_of(system, line(5, cz=2e-3), method="steps", steps=1) <= 16


def test_a_bond_of_three_level_sites_is_fitted_on_its_nine_levels():
    left, right = (qutip.expand_operator(qutip.destroy(3), [3, 3], site) for site in range(2))
    hamiltonian = left.dag() * right + right.dag() * left + 0.4 * (left + left.dag())
    state, observables = qutip.basis([3, 3], [1, 2]), [left.dag() * left, right.dag() * right]
    result = stepped(LindbladSystem(hamiltonian), state, [0.6], observables, 1)
    truth = qutip.sesolve(hamiltonian, state, [0, 0.6], e_ops=observables).expect
    assert result.evs[:, 0] == pytest.approx(np.array(truth)[:, 1], abs=1e-4)
    assert gates_of(LindbladSystem(hamiltonian), line(5, cz=2e-3), method="steps", steps=1) <= 60
