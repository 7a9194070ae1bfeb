"""Gradients whose parameter reaches the observable only through a classical bit."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr
from qiskit.primitives import StatevectorEstimator
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms import gradients

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
)

from ..oracle import lowering
from .truth import a, b, chain, g, gradient_of, rule_of, slopes_of, t, value_of

DECAY = LindbladSystem(None, [lowering(2)], [g])


def measured_decay(time=1.0, system=DECAY):
    """Bit 0 reads 1 with the chance exp(−gt). Qubit 1 is still in 0."""
    circuit = QuantumCircuit(QuantumRegister(2), ClassicalRegister(2, "bits"))
    circuit.x(0)
    circuit.append(LindbladEvolution(system, time), [0])
    circuit.measure(0, 0)
    return circuit


def flip():
    body = QuantumCircuit(1)
    body.x(0)
    return body


# Each of these flips qubit 1 if bit 0 reads 1.
def on_a_bit(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(1)


def on_a_register(circuit):
    with circuit.if_test((circuit.cregs[0], 1)):
        circuit.x(1)


def in_the_else_branch(circuit):
    with circuit.if_test((0, 0)) as otherwise:
        circuit.z(1)
    with otherwise:
        circuit.x(1)


def after_a_reset(circuit):
    circuit.reset(0)
    on_a_bit(circuit)


def relayed_by_an_overwritten_bit(circuit):
    circuit.reset(0)
    with circuit.if_test((0, 0)):
        circuit.x(0)
    circuit.measure(0, 0)
    in_the_else_branch(circuit)
    circuit.x(1)


def by_a_body_without_bits(circuit):
    circuit.if_test((circuit.clbits[0], 1), flip(), [1], [])


def on_an_expression(circuit):
    with circuit.if_test(expr.bit_xor(*circuit.clbits)):
        circuit.x(1)


def by_a_switch(circuit):
    with circuit.switch(circuit.cregs[0]) as case:
        with case(1):
            circuit.x(1)
        with case(case.DEFAULT):
            circuit.z(1)


def by_a_switch_without_bits(circuit):
    circuit.switch(circuit.clbits[0], [(True, flip())], [1], [])


def by_a_while_loop(circuit):
    with circuit.while_loop((0, 1)):
        circuit.x(1)
        circuit.reset(0)
        circuit.measure(0, 0)


def nested_in_a_loop(circuit):
    with circuit.for_loop(range(3)), circuit.if_test((1, 0)):
        on_a_bit(circuit)


def through_a_variable(circuit):
    flag = circuit.add_var("flag", expr.equal(circuit.cregs[0], 1))
    with circuit.if_test(flag):
        circuit.x(1)


def through_a_stored_bit(circuit):
    circuit.store(circuit.clbits[1], circuit.clbits[0])
    with circuit.if_test((1, 1)):
        circuit.x(1)


PLAIN = [on_a_bit, on_a_register, in_the_else_branch, after_a_reset]
PLAIN += [relayed_by_an_overwritten_bit, by_a_body_without_bits]
DYNAMIC = [on_an_expression, by_a_switch, by_a_switch_without_bits, by_a_while_loop]
DYNAMIC += [nested_in_a_loop, through_a_stored_bit]


def fed_forward(feed, **options):
    circuit = measured_decay(**options)
    feed(circuit)
    return circuit


@pytest.mark.parametrize("primitive", [None, StatevectorEstimator(), EstimatorV2()])
@pytest.mark.parametrize("feed", PLAIN)
def test_a_rate_and_a_time_behind_a_measurement(feed, primitive):
    found = gradient_of((fed_forward(feed, time=t), "ZI", [0.5, 1.0]), primitive).data.evs
    np.testing.assert_allclose(found, np.exp(-0.5) * np.array([2, 1]), atol=1e-6)


@pytest.mark.parametrize("feed", PLAIN + DYNAMIC)
def test_a_rate_behind_a_measurement_with_shots(feed):
    found = gradient_of((fed_forward(feed), "ZI", [0.5]), SamplerV2(seed=1), 0.1).data
    assert abs(found.evs - 2 * np.exp(-0.5)) < 4 * found.stds < 0.5


@pytest.mark.parametrize("feed", [*DYNAMIC, through_a_variable])
def test_an_exact_estimator_refuses_what_it_cannot_follow(feed):
    pub, estimator = (fed_forward(feed), "ZI", [0.5]), KrausSeriesEstimator()
    for call in (estimator.run, estimator.gradient):
        with pytest.raises(KrausSeriesError, match="wrap a Sampler"):
            call([pub]).result()


def test_a_teleported_angle():
    circuit = QuantumCircuit(3, 2)
    circuit.ry(a, 0)
    circuit.h(1)
    circuit.cx(1, 2)
    circuit.cx(0, 1)
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((1, 1)):
        circuit.x(2)
    with circuit.if_test((0, 1)):
        circuit.z(2)
    found = gradient_of((circuit, ["XII", "ZII"], [0.7])).data.evs
    np.testing.assert_allclose(found, [[np.cos(0.7)], [-np.sin(0.7)]], atol=1e-9)


def test_an_angle_in_a_condition_in_a_loop():
    circuit = measured_decay(system=DECAY.assign_parameters([0.5]))
    with circuit.for_loop(range(1, 3)) as index, circuit.if_test((0, 1)):
        circuit.ry(index * a, 1)
    found = gradient_of((circuit, "ZI", [0.4]), SamplerV2(seed=1), 0.1).data
    assert abs(found.evs + 3 * np.exp(-0.5) * np.sin(1.2)) < 4 * found.stds < 0.5


def test_a_loop_with_a_local_variable_is_shifted_in_each_pass():
    """Aer cannot run such a variable, so this reads the circuits that a Sampler is given."""
    given = []

    class Recorder(SamplerV2):
        def run(self, pubs, *, shots=None):
            given.extend(SamplerPub.coerce(pub) for pub in pubs)
            raise RuntimeError("Recorded.")

    circuit = measured_decay(system=DECAY.assign_parameters([0.5]))
    with circuit.for_loop(range(2)):
        flag = circuit.add_var("flag", expr.equal(circuit.cregs[0], 1))
        with circuit.if_test(flag):
            circuit.ry(a, 1)
    with pytest.raises(KrausSeriesError, match="Recorded"):
        gradient_of((circuit, "ZI", [0.7]), Recorder(), 0.1)
    shifts = set()
    for pub in given:
        for bound in pub.parameter_values.bind_all(pub.circuit).ravel():
            bodies = [item.operation.blocks[0] for item in bound.get_instructions("for_loop")]
            assert all(body.has_var("flag") for body in bodies)
            angles = [body.data[-1].operation.blocks[0].data[0].params[0] for body in bodies]
            shifts.add(tuple(round((angle - 0.7) / (np.pi / 2), 6) for angle in angles))
    assert shifts == {(1, 0), (-1, 0), (0, 1), (0, -1)}


def test_the_rule_for_a_lattice_sees_the_measured_site():
    """With shots, the rule covers only the terms that the observable can have reached."""
    lattice = QuantumCircuit(7, 1)
    lattice.h(range(6))
    lattice.append(LindbladEvolution(chain(6).assign_parameters({a: 1}), 0.3), range(6))
    direct = rule_of((lattice, "IIIIIIZ", [0.5]), 0.01)
    lattice.measure(0, 0)
    with lattice.if_test((0, 1)):
        lattice.x(6)
    through_the_bit = rule_of((lattice, "ZIIIIII", [0.5]), 0.01)
    assert direct[1].size
    for found, expected in zip(through_the_bit, direct):
        np.testing.assert_allclose(found, expected)


def test_an_angle_that_nothing_reads_costs_no_circuits():
    circuit = QuantumCircuit(3, 1)
    circuit.ry(a, 0)
    circuit.ry(b, 2)
    circuit.measure(0, 0)
    on_a_bit(circuit)
    _, weights, _ = rule_of((circuit, "IZI", [0.3, 0.4]), 0.01)
    assert np.count_nonzero(weights, axis=1).tolist() == [2, 0]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_feed_forward_agrees_with_controlled_gates(seed):
    """A qubit that is measured and then left alone may as well control the gate itself."""
    rng = np.random.default_rng(seed)
    dynamic, coherent = QuantumCircuit(4, 2), QuantumCircuit(4)
    order = rng.permutation(4).tolist()
    for circuit in (dynamic, coherent):
        circuit.ry(a, order[0])
    for source, target in pairwise(order):
        bit, outcome, turn = int(rng.integers(2)), int(rng.integers(2)), rng.uniform(1, 2)
        for circuit in (dynamic, coherent):
            circuit.append(LindbladEvolution(DECAY, 0.4), [source])
        dynamic.measure(source, bit)
        with dynamic.if_test((bit, outcome)):
            dynamic.ry(turn * b, target)
        coherent.cry(turn * b, source, target, ctrl_state=outcome)
    observable = SparsePauliOp.from_sparse_list([(letter, order[-1:], 1) for letter in "XZ"], 4)
    values = rng.uniform(0.5, 1.5, 3)
    expected = slopes_of(lambda moved: value_of(coherent, observable, moved), values)
    found = gradient_of((dynamic, observable, values)).data.evs
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("kind", ["ParamShift", "LinComb", "Reverse"])
@pytest.mark.parametrize("evolution", [(DECAY, 1.0), (DECAY.assign_parameters([1]), t)])
def test_other_gradients_point_to_ours(kind, evolution):
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(*evolution), [0])
    arguments = [] if kind == "Reverse" else [KrausSeriesEstimator()]
    gradient = getattr(gradients, f"{kind}EstimatorGradient")(*arguments)
    with pytest.raises(KrausSeriesError, match=r"rate .* use KrausSeriesEstimator\.gradient"):
        gradient.run([circuit], [SparsePauliOp("Z")], [[0.5]]).result()
