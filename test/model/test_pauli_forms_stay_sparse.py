"""An operator in Pauli form that stands in the wrong place is refused without its matrix."""

from collections import deque

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliGate
from qiskit.quantum_info import Pauli, PauliList, ScalarOp, SparseObservable, SparsePauliOp

from qiskit_kraus_series import (
    DiagonalContractionGate,
    DiagonalPhaseGate,
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    estimate_order,
    models,
    simulate,
    spectrum,
    truncation_bound,
    visualization,
)

from ..oracle import X, Z, lowering

SIZE = 20
LABEL, ZEROS = "I" * (SIZE - 1) + "Z", "0" * SIZE
WIDE = LindbladSystem(LABEL, [LABEL])
QUBIT = LindbladSystem(Z, [lowering(2)])
BATH = qutip.DrudeLorentzEnvironment(T=1, lam=0.1, gamma=1)
RATE, VECTOR = Parameter("g"), ParameterVector("v", 1)


def swept(measured=False):
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(QUBIT, Parameter("t")), [0])
    return circuit.measure_all(inplace=False) if measured else circuit


def object_array(*items):
    return np.fromiter(items, dtype=object)


@pytest.fixture
def no_matrices(monkeypatch):
    def fail(self, *args, **kwargs):
        pytest.fail(f"A {type(self).__name__} was made dense.")

    for kind in (Pauli, PauliList, SparsePauliOp):
        monkeypatch.setattr(kind, "to_matrix", fail)
        monkeypatch.setattr(kind, "__array__", fail)


ALONE = [Pauli(LABEL), SparsePauliOp(LABEL), SparseObservable(LABEL)]
LISTS = [PauliList([LABEL] * 2), [LABEL] * 2]
LISTS += [wrap([op, op]) for op in ALONE for wrap in (list, tuple, deque)]
LISTS += [object_array(op, op) for op in ALONE]
NESTED = [{"z": op} for op in ALONE] + [[object_array(op, op)] for op in ALONE]
NESTED += [[PauliList([LABEL] * 2)], [[1, 0], object_array(0, ALONE[1])]]
ROWS = [[[op, op], [op, op]] for op in ALONE] + [[1.0, op] for op in ALONE]

ONE_OPERATOR = [
    ("^a ", lambda v: correlation(WIDE, ZEROS, [1], v, LABEL)),
    ("^b ", lambda v: correlation(WIDE, ZEROS, [1], LABEL, v)),
    ("^left ", lambda v: correlation(WIDE, ZEROS, [1], LABEL, LABEL, left=v)),
    ("^a ", lambda v: spectrum(WIDE, [1], v, LABEL)),
    ("^b ", lambda v: spectrum(WIDE, [1], LABEL, v)),
    ("^op ", WIDE.observable),
    ("observables", lambda v: simulate(WIDE, ZEROS, [1], {"z": v})),
    ("observables", lambda v: simulate(WIDE, ZEROS, [1], [LABEL, v])),
    ("baths", lambda v: LindbladSystem(LABEL, baths=[(BATH, v)])),
]
NO_OPERATOR = [
    ("system", lambda v: simulate(v, "0", [1])),
    ("system", lambda v: LindbladEvolution(v, 1)),
    ("rates", lambda v: LindbladSystem(Z, [X, Z], v)),
    ("rates", lambda v: LindbladSystem(Z, [X, Z], [0.1, v])),
    ("rates", lambda v: simulate(LindbladSystem(Z, [X], [lambda t: v]), "0", [1], "Z")),
    ("hamiltonian", lambda v: simulate(LindbladSystem([Z, [X, lambda t: v]]), "0", [1], "Z")),
    ("dims", lambda v: LindbladSystem(Z, dims=v)),
    ("hbar", lambda v: LindbladSystem(Z, hbar=v)),
    ("baths", lambda v: LindbladSystem(Z, baths=v)),
    ("superoperator", LindbladSystem.from_liouvillian),
    ("superoperator", lambda v: LindbladSystem.from_liouvillian([np.zeros((4, 4)), v])),
    ("superoperator", lambda v: LindbladSystem.from_liouvillian(lambda t: v)),
    ("channels", lambda v: LindbladSystem.from_channels([1], [v])),
    ("channels", lambda v: LindbladSystem.from_channels([1, 2], v)),
    ("times", lambda v: LindbladSystem.from_channels(v, [np.eye(4)])),
    ("(?i)value|parameter", LindbladSystem(Z, [X], [RATE]).assign_parameters),
    ("(?i)value", lambda v: LindbladSystem(Z, [X], [RATE]).assign_parameters({RATE: v})),
    ("(?i)value", lambda v: LindbladSystem(Z, [X], VECTOR[0]).assign_parameters({VECTOR: v})),
    ("time", QUBIT.analyze),
    ("time", lambda v: LindbladEvolution(QUBIT, v)),
    ("start", lambda v: LindbladEvolution(QUBIT, 1, start=v)),
    ("time", lambda v: truncation_bound(QUBIT, v, 2)),
    ("tolerance", lambda v: estimate_order(QUBIT, 1, v)),
    ("steps", lambda v: KrausSeriesEvolution(steps=v)),
    ("state", lambda v: simulate(QUBIT, v, [1])),
    ("state", lambda v: simulate(WIDE, v, [1], LABEL)),
    ("state", lambda v: correlation(QUBIT, v, [1], X, X)),
    ("state", visualization.plot_wigner),
    ("times", lambda v: simulate(QUBIT, "0", v)),
    ("precision", lambda v: simulate(QUBIT, "0", [1], precision=v)),
    ("wait", lambda v: correlation(QUBIT, "0", [1], X, X, wait=v)),
    ("frequencies", lambda v: spectrum(QUBIT, v, X, X)),
    ("couplings", lambda v: models.ising_model(3, v)),
    ("fields", lambda v: models.xxz_chain(2, fields=v)),
    ("t1", models.qubit_relaxation),
    ("rate", lambda v: models.damped_oscillator(1, 1.0, v)),
    ("frequencies", lambda v: models.schwinger_modes(1, v, 0.1)),
    ("phases", DiagonalPhaseGate),
    ("values", DiagonalContractionGate),
]
PARAMETER_VALUES = [
    lambda v: KrausSeriesEstimator().run([(swept(), "Z", v)]),
    lambda v: KrausSeriesEstimator().gradient([(swept(), "Z", v)]),
    lambda v: KrausSeriesEstimator().plan([(swept(), "Z", {"t": v})]),
    lambda v: KrausSeriesSampler().run([(swept(measured=True), v)]),
]


@pytest.mark.parametrize(("name", "call"), ONE_OPERATOR)
def test_several_operators_where_one_belongs(name, call, no_matrices):
    for value in LISTS + NESTED + ROWS:
        with pytest.raises(KrausSeriesError, match=name):
            call(value)


@pytest.mark.parametrize(("name", "call"), NO_OPERATOR)
def test_operators_where_none_belongs(name, call, no_matrices):
    for value in ALONE + LISTS + NESTED + ROWS:
        with pytest.raises(KrausSeriesError, match=name):
            call(value)


@pytest.mark.parametrize("call", PARAMETER_VALUES)
def test_operators_as_parameter_values(call, no_matrices):
    for value in ALONE + LISTS[2:] + NESTED + ROWS:
        with pytest.raises(KrausSeriesError, match="parameter_values"):
            call(value)


@pytest.mark.parametrize("gate", [PauliGate(LABEL), ScalarOp(2**SIZE)])
def test_a_wide_gate_is_not_read_as_a_matrix(gate):
    with pytest.raises(KrausSeriesError, match=r"hamiltonian is a \w+ on 20 qubits"):
        LindbladSystem(gate)
    with pytest.raises(KrausSeriesError, match="hamiltonian"):
        LindbladSystem([LABEL, gate])
    with pytest.raises(KrausSeriesError, match="times holds"):
        simulate(QUBIT, "0", [gate])


def test_collections_that_are_no_sum_of_terms(no_matrices):
    for value in NESTED:
        with pytest.raises(KrausSeriesError, match="hamiltonian"):
            LindbladSystem(value)
        with pytest.raises(KrausSeriesError, match="jump_operators"):
            LindbladSystem(None, [LABEL, LABEL, value])


@pytest.mark.parametrize(
    "terms", [{"Z": 1}, {"I": 1}, {"I": 2**-11, "Z": 1}, {"I": 2**-11, "X": 1j}]
)
def test_a_pauli_sum_that_is_no_density_matrix(terms, no_matrices):
    state = SparsePauliOp([letter * 11 for letter in terms], list(terms.values()))
    with pytest.raises(KrausSeriesError, match=r"state is .* no density matrix"):
        simulate(LindbladSystem("Z" * 11), state, [1], "Z" * 11)


def test_a_pauli_sum_still_serves_as_a_state_and_as_a_matrix_of_rates():
    state = SparsePauliOp(["I", "X"], [0.5, 0.3])
    system = LindbladSystem(None, [Z, X], SparsePauliOp(["I", "Z"], [0.2, 0.1]))
    assert simulate(system, state, [1], "X").evs[0, 0] == pytest.approx(0.6 * np.exp(-0.6))


containers = st.sampled_from([list, tuple, deque, lambda items: object_array(*items)])


def holding(inner):
    """A container with the inner value somewhere among numbers."""
    numbers = st.lists(st.floats(0, 1), max_size=2)
    return st.builds(lambda kind, x, v, y: kind([*x, v, *y]), containers, numbers, inner, numbers)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.recursive(holding(st.sampled_from(ALONE)), holding))
def test_an_operator_is_found_at_any_depth(value):
    with pytest.raises(KrausSeriesError, match=r"times holds a \w*(Pauli|Observable)"):
        LindbladSystem.from_channels(value, [])


def test_a_list_that_holds_itself_is_refused():
    times = [1.0]
    times.append(times)
    with pytest.raises(ValueError, match=r"times|sequence"):
        simulate(QUBIT, "0", times)
