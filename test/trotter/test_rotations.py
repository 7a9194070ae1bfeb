"""Hamiltonian terms on three or more qubits: their layers, their circuits and their gate counts."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SparsePauliOp, random_clifford
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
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
from qiskit_kraus_series.methods.choice import expand
from qiskit_kraus_series.model.system import blocks_of
from qiskit_kraus_series.model.terms import colors
from qiskit_kraus_series.model.varying.points import Points
from qiskit_kraus_series.synthesis.request import Request
from qiskit_kraus_series.trotter.error_estimate import StepError
from qiskit_kraus_series.trotter.layers import layers_of
from qiskit_kraus_series.trotter.product_formula import Scheme
from qiskit_kraus_series.trotter.step_layout import JumpSampling, lay_out

from ..benchmarks.scheduled import ScheduledSampler
from ..circuits import pauli
from ..constrained import BLOCKADE, chain, scrambled
from ..device.forecast.devices import evolved, line
from ..device.transpiler.devices import fake
from ..spins import as_qobj, sites, solved

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error", "ignore:The result may be")
boston = partial(fake, "Boston")

# The terms of each chain, and its two-qubit gates for each of 12 sites in four steps.
CHAINS = {
    "blockade": (BLOCKADE, 13),
    "blockade with a phase and a detuning": ({"0X0": 0.8, "0Y0": 0.6, "1": 0.3}, 13),
    "blockade from one side": ({"00X": 1}, 38),
    "cluster": ({"ZXZ": 1, "X": 0.5}, 7.5),
    "three spins": ({"ZZZ": 1, "X": 0.4}, 14),
    "four spins": ({"XZZX": 1, "Z": 0.4}, 17),
    "controlled hopping": ({"1XX": 0.5, "1YY": 0.5, "1XY": 0.2, "1YX": -0.2}, 30),
    "folded XXZ": ({"ZXXZ": 0.3, "ZYYZ": 0.3, "IXXI": 0.3, "IYYI": 0.3}, 35),
}


def losses(size):
    return [(x + 1j * y) / 2 for x, y in zip(sites("X", size), sites("Y", size))]


def steps_in_gates(hamiltonian, steps, time=1.0):
    """The circuit of a closed system, and the gates that the choice of steps expects of it."""
    (block,) = blocks_of(LindbladSystem(hamiltonian, []))
    request = Request(points=Points.after(time)).with_options(method="steps", steps=(steps,))
    request = request.with_reading(precision=0.01)
    (factor,) = expand(block, request).built.factors
    template, angles = factor.circuit(0, False)
    circuit = QuantumCircuit(block.num_qubits)
    template.append_to(circuit, range(block.num_qubits), iter(angles[0]))
    return circuit, lay_out(block, request, JumpSampling.NONE).gates(steps)


def quiet_estimator(gates):
    """Plans for a noisy line of qubits, and runs its gates without noise or shots."""
    manager = generate_preset_pass_manager(1, line(8, gates=gates, cz=2e-3), seed_transpiler=1)

    class Noiseless(AerEstimator):
        def run(self, pubs, *, precision=None):
            return super().run([(p.circuit, p.observables, p.parameter_values) for p in pubs])

    primitive = Noiseless(options={"backend_options": {"method": "density_matrix"}})
    return KrausSeriesEstimator(primitive, pass_manager=manager, seed=1)


def plan_for(system, backend, precision=0.02, time=1.0, **synthesis):
    size = system.num_qubits
    pub = evolved(system, ("01" * size)[:size], **synthesis), sites("Z", size), [time]
    return KrausSeriesEstimator(ScheduledSampler(backend), seed=1).plan([pub], precision=precision)


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_couples_only_neighbors_in_any_numbering_and_letters(name):
    (terms, gates_a_site), (order, letters) = CHAINS[name], scrambled(12, 1)
    (block,) = blocks_of(LindbladSystem(chain(12, terms, order, letters), []))
    request = Request(points=Points.after(1.0)).with_reading(precision=0.01)
    layout = lay_out(block, request, JumpSampling.NONE)
    assert layout.gates(4) <= 12 * gates_a_site
    coupled = {
        frozenset(part.qubits[piece.qubits[q]] for q in op.qubits)
        for part in layout.parts.first_equal
        for piece in layout.parts.trial(part).pieces
        for op in piece.template.ops
        if len(op.qubits) > 1
    }
    assert coupled == set(map(frozenset, pairwise(order)))


@pytest.mark.parametrize(
    "name", [name for name in CHAINS if name not in ("four spins", "folded XXZ")]
)
def test_the_gates_converge_to_the_evolution_and_are_counted_right(name):
    hamiltonian = chain(5, CHAINS[name][0], *scrambled(5, 2))
    circuit, expected_gates = steps_in_gates(hamiltonian, 8, 0.2)
    exact = expm(-0.2j * hamiltonian.to_matrix())
    assert Operator(circuit).equiv(exact, atol=2e-4)
    assert circuit.num_nonlocal_gates() == pytest.approx(expected_gates, rel=0.03)


@settings(max_examples=10)
@given(st.integers(3, 4), st.sets(st.integers(1, 15), max_size=5), st.integers(0, 10**6))
def test_any_commuting_strings_are_exact(size, masks, seed):
    rng, frame = np.random.default_rng(seed), random_clifford(size, seed)
    labels = {f"{mask % 2**size:0{size}b}".translate({48: "I", 49: "Z"}) for mask in masks}
    strings = SparsePauliOp(sorted(labels | {"Z" * size})).paulis.evolve(frame)
    hamiltonian = SparsePauliOp(strings, rng.uniform(0.2, 1, len(strings)))
    widest = max(len(qubits) for _, qubits, _ in hamiltonian.to_sparse_list())
    if widest == size:
        circuit, _ = steps_in_gates(hamiltonian, 1, 1.3)
        assert Operator(circuit).equiv(expm(-1.3j * hamiltonian.to_matrix()))


def test_terms_share_a_layer_if_they_commute_only_as_operators():
    # An exchange commutes with the creation of a pair, though XX does not commute with XY.
    exchange = pauli("XXZ", [0, 1, 2], 4) + pauli("YYZ", [0, 1, 2], 4)
    turning = pauli("XYX", [0, 1, 3], 4) - pauli("YXX", [0, 1, 3], 4)
    for other, num_layers in (
        (pauli("XYX", [0, 1, 3], 4) + pauli("YXX", [0, 1, 3], 4), 1),
        (turning, 2),
    ):
        (block,) = blocks_of(LindbladSystem(exchange + other, []))
        assert len(layers_of(block)) == num_layers


@given(st.permutations(range(9)))
def test_the_bonds_of_a_chain_take_two_layers_in_any_numbering(order):
    bonds = sorted(tuple(sorted(pair)) for pair in pairwise(order))
    found = colors(bonds)
    assert set(found) == {0, 1}
    assert len({(qubit, color) for bond, color in zip(bonds, found) for qubit in bond}) == 16


def test_the_blockade_chain_of_eight_takes_fewer_gates_than_a_direct_circuit():
    plan = plan_for(LindbladSystem(chain(8, BLOCKADE), []), boston(), None, 2.4)
    assert plan.two_qubit_gates <= 126


def test_steps_beat_a_dense_circuit_on_the_few_levels_of_a_short_blockade_chain():
    problem = LindbladSystem(chain(5, BLOCKADE), []), "10101", 2.4, sites("Z", 5)
    plan = simulate(*problem, estimator=ScheduledSampler(boston()), precision=0.02, dry_run=True)
    assert plan.two_qubit_gates <= 74


@pytest.mark.parametrize(("jumps", "gates_a_site"), [(sites("Z", 24), 13.5), (losses(24), 18)])
def test_a_long_blockade_chain_needs_no_routing(jumps, gates_a_site):
    hamiltonian = chain(24, BLOCKADE | {"1": 0.3}, scrambled(24, 3)[0])
    system = LindbladSystem(hamiltonian, jumps, [0.05] * len(jumps))
    assert plan_for(system, boston(), 0.2, steps=4).two_qubit_gates <= 24 * gates_a_site


@pytest.mark.parametrize(
    ("terms", "fractional"), [({"0X0": 0.8, "0Y0": 0.6}, ()), ({"ZZZ": 1, "X": 0.4}, ("rzz", "rx"))]
)
def test_the_gates_of_a_device_give_the_evolution(terms, fractional):
    gates = ("cz", "rz", "sx", "x", *fractional)
    system = LindbladSystem(chain(5, terms, *scrambled(5, 4)), [])
    problem = system, "01+r0", [0.4, 1.1], sites("Z", 5) + sites("Y", 5)
    synthesis = KrausSeriesEvolution(method="steps", steps=(3, 6))
    result = simulate(
        *problem, synthesis=synthesis, estimator=quiet_estimator(gates), precision=0.01
    )
    error = np.abs(result.evs - solved(*problem)).max()
    assert error <= result.metadata["step_error"] < 0.02


def test_a_fractional_gate_takes_the_place_of_two():
    system = LindbladSystem(chain(6, {"ZZZ": 1, "X": 0.4}), [])
    plain, fractional = (
        plan_for(
            system, line(6, gates=("cz", "rz", "sx", "x", *more), cz=2e-3), method="steps", steps=2
        )
        for more in ((), ("rzz", "rx"))
    )
    assert fractional.two_qubit_gates <= 0.75 * plain.two_qubit_gates


def test_sampled_jumps_keep_their_angles_among_reordered_gates():
    system = LindbladSystem(chain(4, BLOCKADE), sites("Z", 4), [0.1, 0.6, 0.0, 0.3])
    circuit = evolved(system, "0100", method="steps", steps=4).assign_parameters([1.2])
    sampler = KrausSeriesSampler(ScheduledSampler(line(4, cz=1e-3), 1, loudness=0), seed=1)
    (result,) = sampler.run([circuit.measure_all(False)], shots=600).result()
    found = 1 - 2 * result.data.meas.to_bool_array(order="little").mean(axis=0)
    np.testing.assert_allclose(found, solved(system, "0100", [1.2], sites("Z", 4))[:, 0], atol=0.12)


def test_a_drive_may_turn_the_axis_of_a_blockade_term():
    estimator = AerEstimator()
    along_x, along_y, detuning = (chain(4, {label: 1}) for label in ("1X0", "1Y0", "1"))
    raising = (along_x - 1j * along_y) / 2
    drives = [
        (raising, lambda t: 2 * np.exp(3j * t)),
        (raising.adjoint(), lambda t: 2 * np.exp(-3j * t)),
        (detuning, lambda t: np.sin(t)),
    ]
    system, observables = LindbladSystem(list(map(list, drives)), []), sites("Y", 4)
    synthesis = KrausSeriesEvolution(method="steps", steps=(6, 8, 12))
    result = simulate(system, "0+1+", [0.9], observables, estimator=estimator, synthesis=synthesis)
    truth = solved(system, "0+1+", [0.9], observables, [[as_qobj(h), f] for h, f in drives])
    assert np.abs(result.evs - truth).max() < 3 * result.metadata["step_error"] < 1e-3
    (block,) = blocks_of(system)
    request = Request(points=Points.after(1.0)).with_reading(precision=0.01)
    assert lay_out(block, request, JumpSampling.NONE).gates(1) <= 18


def test_a_driven_term_that_is_no_projector_takes_a_dense_circuit():
    drives = [
        (chain(3, {"ZXZ": 1}), lambda t: np.cos(t)),
        (chain(3, {"ZYZ": 1}), lambda t: np.sin(t)),
    ]
    system, observables = LindbladSystem(list(map(list, drives)), []), sites("Z", 3)
    synthesis = KrausSeriesEvolution(method="steps", steps=1)
    result = simulate(
        system, "0r+", 2.0, observables, estimator=AerEstimator(), synthesis=synthesis
    )
    truth = solved(system, "0r+", [2.0], observables, [[as_qobj(h), f] for h, f in drives])
    np.testing.assert_allclose(result.evs, truth, atol=1e-6)


def test_the_gradient_by_the_phase_and_the_strength_of_a_blockade_term():
    angle, strength = Parameter("angle"), Parameter("strength")
    along_x, along_y, field = (chain(4, {label: 1}) for label in ("0X0", "0Y0", "XX"))
    terms = [[along_x, strength * angle.cos()], [along_y, strength * angle.sin()], 0.3 * field]
    synthesis = KrausSeriesEvolution(method="steps", steps=(4, 6))
    circuit, observable = QuantumCircuit(4), pauli("Y", [1], 4)
    circuit.append(LindbladEvolution(LindbladSystem(terms, []), 0.6, synthesis=synthesis), range(4))
    pub = circuit, observable, [0.4, 0.9]
    (result,) = KrausSeriesEstimator(AerEstimator()).gradient([pub]).result()

    def value(angle, strength):
        matrix = strength * (np.cos(angle) * along_x + np.sin(angle) * along_y) + 0.3 * field
        ket = expm(-0.6j * matrix.to_matrix())[:, 0]
        return np.vdot(ket, observable.to_matrix() @ ket).real

    slopes = [(value(*(pub[2] + h)) - value(*(pub[2] - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(result.data.evs, slopes, atol=1e-4)


def test_a_blockade_chain_is_found_in_a_matrix():
    matrix = qutip.Qobj(chain(7, BLOCKADE).to_matrix(), dims=[[2] * 7] * 2)
    (block,) = blocks_of(LindbladSystem(matrix, []))
    assert sorted(map(len, layers_of(block))) == [3, 4]


WIDE = {"XZZZX": 0.5, "YZZZY": 0.5, "XX": 0.3, "Z": 0.4}


@pytest.mark.parametrize("estimator", [None, AerEstimator()])
def test_strings_of_any_weight_are_rotations(estimator):
    hamiltonian = chain(7, WIDE) + 0.4 * SparsePauliOp("XYZZIYX")
    problem = LindbladSystem(hamiltonian, []), "01+r0-1", [0.8], sites("Z", 7) + sites("X", 7)
    synthesis = KrausSeriesEvolution(method="steps", steps=(3, 5))
    result = simulate(*problem, estimator=estimator, synthesis=synthesis)
    assert np.abs(result.evs - solved(*problem)).max() < result.metadata["step_error"] < 0.01


def test_a_long_string_takes_two_gates_a_site():
    hamiltonian = pauli("XYZ" * 4, range(12), 12) + chain(12, {"X": 0.1})
    assert plan_for(LindbladSystem(hamiltonian, []), boston(), steps=2).two_qubit_gates <= 2 * 22


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["X" * 12, "X" * 11 + "Y"], "acts on 12 qubits, and the limit is 4 unless"),
        (["Z" * 5 + f"{n:07b}".translate({48: "I", 49: "Z"}) for n in range(20)], "of 16 terms"),
    ],
)
def test_wide_terms_that_are_refused(labels, message):
    system = LindbladSystem(SparsePauliOp(labels) + chain(12, {"X": 1, "ZZ": 1}), losses(12))
    with pytest.raises(KrausSeriesError, match=message):
        simulate(system, "0" * 12, 1.0, sites("Z", 12))


@pytest.mark.parametrize(("field", "steps"), [(0.2, (4, 8)), (0.5, (16,))])
def test_the_step_error_sees_the_whole_length_of_a_string(field, steps):
    # The string flips all 24 spins, so each basis state forms a two-level system with its opposite.
    hamiltonian = 0.5 * SparsePauliOp("X" * 24) + chain(24, {"Z": field})
    (block,) = blocks_of(LindbladSystem(hamiltonian, []))
    scheme, (x, z) = Scheme(steps), (SparsePauliOp(letter).to_matrix() for letter in "XZ")
    estimate = StepError(layers_of(block), Points.after(1.0), 1, False).estimate(scheme)
    worst = 0
    for spin in range(0, 25, 2):
        exact = expm(-1j * (0.5 * x + spin * field * z))
        difference = -exact.conj().T @ z @ exact
        for run, weight in scheme.runs:
            half = expm(-0.25j * x / run.steps)
            step = half @ expm(-1j * spin * field * z / run.steps) @ half
            whole = np.linalg.matrix_power(step, run.steps)
            difference += weight * whole.conj().T @ z @ whole
        worst = max(worst, np.linalg.norm(difference, 2))
    assert worst < estimate < 10 * worst
