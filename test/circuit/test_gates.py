"""The three gates, by every method and through the transpiler, and the evolution in circuits."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager, TranspilerError, generate_preset_pass_manager
from qiskit.transpiler.passes import HighLevelSynthesis, HLSConfig
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

from qiskit_kraus_series import (
    DecomposeDiagonalGates,
    DecomposeSubtractGates,
    DiagonalContractionGate,
    DiagonalPhaseGate,
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    SubtractGate,
    models,
)

from ..circuits import oscillator_circuit, oscillator_value
from ..oracle import two_qubit_gates

TABLES = st.integers(1, 4).flatmap(
    lambda n: st.lists(st.floats(-1, 1), min_size=2**n, max_size=2**n)
)
BASIS = {"basis_gates": ["cz", "rz", "sx", "x"]}


def holding(gate, spare=0):
    circuit = QuantumCircuit(gate.num_qubits + spare)
    circuit.append(gate, range(gate.num_qubits))
    return circuit


def synthesized(gate, method, spare=0):
    config = HLSConfig(**{gate.name: [method]})
    return PassManager([HighLevelSynthesis(config)]).run(holding(gate, spare))


def matrix_of(kind, table):
    if kind is DiagonalPhaseGate:
        return np.diag(np.exp(1j * np.array(table)))
    kept, lost = np.diag(table), np.diag(np.sqrt(1 - np.square(table)))
    return np.block([[kept, lost], [lost, -kept]])


def assert_unitary(circuit, expected):
    np.testing.assert_allclose(
        Operator(circuit).data[:, : len(expected)][: len(expected)], expected, atol=1e-7
    )


@pytest.mark.parametrize("kind", [DiagonalPhaseGate, DiagonalContractionGate])
@given(table=TABLES)
def test_every_method_of_a_diagonal_gate_gives_its_unitary(kind, table):
    gate, expected = kind(table), matrix_of(kind, table)
    assert_unitary(gate, expected)
    assert_unitary(gate.definition, expected)
    assert_unitary(gate.inverse(), expected.conj().T)
    for method in ("default", "gray", "binary"):
        circuit = synthesized(gate, method)
        assert gate.name not in circuit.count_ops()
        assert_unitary(circuit, expected)


@pytest.mark.parametrize("method", ["default", "gray", "binary"])
@pytest.mark.parametrize("kind", [DiagonalPhaseGate, DiagonalContractionGate])
def test_diagonal_gates_transpile_with_unbound_parameters(kind, method):
    entries = ParameterVector("v", 6)
    gate = kind([*entries, 0.5, entries[0] / 2])
    values = np.random.default_rng(2).uniform(-1, 1, 6)
    expected = matrix_of(kind, [*values, 0.5, values[0] / 2])
    circuit = transpile(holding(gate), hls_config=HLSConfig(**{gate.name: [method]}), **BASIS)
    assert_unitary(circuit.assign_parameters(values), expected)
    assert_unitary(holding(gate).assign_parameters(values), expected)


@pytest.mark.parametrize("kind", [DiagonalPhaseGate, DiagonalContractionGate])
def test_five_qubits_of_parameters_and_their_products(kind):
    entries, values = ParameterVector("v", 31), np.linspace(-0.9, 0.9, 31)
    circuit = transpile(holding(kind([entries[0] * entries[1], *entries])), **BASIS)
    assert_unitary(
        circuit.assign_parameters(values), matrix_of(kind, [values[0] * values[1], *values])
    )


@given(st.integers(1, 5), st.integers(-40, 40), st.integers(0, 2))
def test_every_method_subtracts_exactly_and_leaves_ancillas_clean(size, amount, spare):
    gate = SubtractGate(size, amount)
    expected = np.eye(2**size)[:, (np.arange(2**size) - amount) % 2**size]
    assert_unitary(gate, expected)
    assert_unitary(gate.definition, expected)
    assert_unitary(gate.inverse(), expected.T)
    for method in ("default", "ripple", "qft"):
        assert_unitary(synthesized(gate, method, spare), expected)


def test_ripple_uses_the_ancillas_it_is_offered():
    gate = SubtractGate(6, 1)
    assert (
        two_qubit_gates(synthesized(gate, "ripple", 3))
        <= 28
        < two_qubit_gates(synthesized(gate, "ripple"))
    )


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize(
    ("gate", "others"),
    [
        (SubtractGate(3, 3), ["ripple", "qft"]),
        (SubtractGate(5, 11), ["ripple", "qft"]),
        (DiagonalPhaseGate(np.cos(np.arange(16) ** 2)), ["gray", "binary"]),
        (DiagonalPhaseGate(np.arange(16) == 3), ["gray", "binary"]),
        (DiagonalContractionGate(np.cos(np.arange(8) ** 2)), ["gray", "binary"]),
        (DiagonalContractionGate([0] * 31 + [0.5]), ["gray", "binary"]),
    ],
)
def test_the_default_is_the_cheapest(gate, others, routed):
    where = {"backend": FakeGuadalupeV2()} if routed else BASIS
    circuit = QuantumCircuit(gate.num_qubits + 2)
    circuit.h(range(gate.num_qubits))
    circuit.append(gate, range(gate.num_qubits))
    costs = [
        two_qubit_gates(circuit, hls_config=HLSConfig(**{gate.name: [method]}), **where)
        for method in ["default", *others]
    ]
    assert costs[0] == min(costs)


def all_three():
    circuit = QuantumCircuit(3)
    circuit.append(DiagonalPhaseGate([0.1, 0.7, -1, 2]), [2, 0])
    circuit.append(SubtractGate(3, 3), [1, 2, 0])
    circuit.append(DiagonalContractionGate([0.1, 0.7, -1, 0]), [0, 2, 1])
    return circuit


@pytest.mark.parametrize(
    ("diagonal", "subtract"), [("default",) * 2, ("binary", "ripple"), ("gray", "qft")]
)
def test_the_passes(diagonal, subtract):
    passes = PassManager([DecomposeDiagonalGates(diagonal), DecomposeSubtractGates(subtract)])
    result = passes.run(all_three())
    assert not set(result.count_ops()) & set(all_three().count_ops())
    assert Operator(result) == Operator(all_three())


@pytest.mark.parametrize("level", range(4))
def test_the_init_stage_also_does_what_qiskits_does(level):
    circuit = all_three()
    circuit.ccx(0, 1, 2)
    manager = generate_preset_pass_manager(
        level, coupling_map=[[0, 1], [1, 2]], init_method="kraus_series", seed_transpiler=1, **BASIS
    )
    assert all(len(item.qubits) <= 2 for item in manager.init.run(circuit).data)
    assert Operator.from_circuit(manager.run(circuit)).equiv(Operator(circuit))


def test_the_init_stage_follows_the_users_choice_of_method():
    config = HLSConfig(subtract=["qft"])
    manager = generate_preset_pass_manager(0, init_method="kraus_series", hls_config=config)
    assert "cp" in manager.init.run(holding(SubtractGate(3, 1))).count_ops()


def test_plugins_are_listed_without_importing_the_package():
    code = """
from qiskit.transpiler.passes.synthesis.plugin import high_level_synthesis_plugin_names as names
from qiskit.transpiler.preset_passmanagers.plugin import list_stage_plugins
import sys
print([sorted(names(g)) for g in ("diagonal_phase", "diagonal_contraction", "subtract")])
print({"qiskit_aer", "qiskit_ibm_runtime", "matplotlib"} & set(sys.modules))
print("kraus_series" in list_stage_plugins("init"))
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    diagonal = ["binary", "default", "gray"]
    assert lines == [str([diagonal, diagonal, ["default", "qft", "ripple"]]), "set()", "True"]


def through_qpy(circuit):
    file = io.BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(io.BytesIO(file.getvalue()))[0]


def test_the_gates_survive_qpy():
    assert Operator(transpile(through_qpy(all_three()), **BASIS)).equiv(Operator(all_three()))


@pytest.mark.parametrize(
    "options", [BASIS, {"init_method": "kraus_series", **BASIS}, {"backend": FakeGuadalupeV2()}]
)
def test_transpiling_an_evolution_says_what_to_do_instead(options):
    with pytest.raises(KrausSeriesError, match=r"KrausSeriesEstimator.*pass_manager") as caught:
        transpile(oscillator_circuit(1.0), **options)
    assert isinstance(caught.value, TranspilerError)


@pytest.mark.parametrize(
    "clone",
    [
        QuantumCircuit.copy,
        copy.deepcopy,
        lambda circuit: pickle.loads(pickle.dumps(circuit)),
        lambda circuit: QuantumCircuit(3).compose(circuit),
    ],
)
def test_a_circuit_with_an_evolution_survives(clone):
    original = oscillator_circuit()
    circuit = clone(original)
    assert circuit == original
    assert "Lindblad_evolution(t)" in str(circuit.draw("text"))
    circuit.assign_parameters([1.3], inplace=True)
    assert circuit != original.assign_parameters([1.3 + 1e-12])
    evs = KrausSeriesEstimator().run([(circuit, "IXZ")]).result()[0].data.evs
    assert evs == pytest.approx(oscillator_value("IXZ", 1.3))


def test_an_evolution_draws_with_matplotlib():
    figure = oscillator_circuit().draw("mpl")
    assert any("indblad" in text.get_text() for text in figure.axes[0].texts)


def test_an_evolution_that_qpy_stripped_is_refused():
    with pytest.raises(KrausSeriesError, match="QPY"):
        KrausSeriesEstimator().run([(through_qpy(oscillator_circuit(1.0)), "ZZZ")])


SYSTEM = models.damped_oscillator(1, 1.0, 0.1)
T = Parameter("t")
MINUS_TWO = (2 * T).bind({T: -1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DiagonalPhaseGate([1, 2, 3]), "phases has 3 entries"),
        (lambda: DiagonalPhaseGate([1, np.nan]), "phases holds NaN"),
        (lambda: DiagonalContractionGate([1, 1.1]), r"must lie in \[-1, 1\]"),
        (lambda: DiagonalContractionGate([1, 0.5j]), "values must be real"),
        (
            lambda: holding(DiagonalContractionGate([1, Parameter("v")])).assign_parameters([2]),
            "must lie in",
        ),
        (lambda: SubtractGate(2, 0.5), "amount must be an integer"),
        (lambda: DecomposeSubtractGates("gray"), "method must be one of"),
        (lambda: LindbladEvolution(np.eye(2), 1), "system must be a LindbladSystem"),
        (lambda: LindbladEvolution(SYSTEM, np.nan), "time holds NaN or infinity"),
        (lambda: LindbladEvolution(SYSTEM, -1), "only a Pauli channel"),
        (lambda: LindbladEvolution(SYSTEM, MINUS_TWO), "only a Pauli channel"),
        (lambda: DiagonalContractionGate([0, MINUS_TWO]), "must lie in"),
        (lambda: LindbladEvolution(SYSTEM, [1, 2]), "one number"),
        (lambda: LindbladEvolution(SYSTEM, 1, synthesis="fused"), "must be a KrausSeriesEvolution"),
        (lambda: oscillator_circuit(1.0).inverse(), "not unitary"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
