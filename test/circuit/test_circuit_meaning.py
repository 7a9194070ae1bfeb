"""Gates, measurements, noise and boxes around an evolution keep their meaning."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Annotation, BoxOp, Gate, Parameter
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.primitives import BackendSamplerV2, StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import Choi, Kraus, Pauli, SparsePauliOp, SuperOp, random_quantum_channel
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_algorithms.gradients import ParamShiftEstimatorGradient
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.linalg import expm

from qiskit_kraus_series import (
    DiagonalContractionGate,
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesSampler,
    LindbladEvolution,
)

from ..circuits import DECAY, run
from ..doubles import SpyEstimator
from ..oracle import final_state

H = SparsePauliOp(["ZZ", "XI"], [1, -0.6])
SIMULATORS = [None, StatevectorEstimator(), AerEstimator(), SpyEstimator(StatevectorEstimator())]


class Approximate(Gate):
    """Its definition is one Trotter step."""

    def __init__(self, time):
        super().__init__("approximate", 2, [time])

    def __array__(self, dtype=None, copy=None):
        return expm(-1j * float(self.params[0]) * H.to_matrix())

    def _define(self):
        self.definition = PauliEvolutionGate(H, self.params[0]).definition


def holding(op, size=None):
    circuit = QuantumCircuit(size or op.num_qubits)
    circuit.append(op, range(op.num_qubits))
    return circuit


def decaying(circuit, qubit=0, time=1.0):
    circuit.append(LindbladEvolution(DECAY, time), [qubit])
    return circuit


def looped(time):
    circuit = QuantumCircuit(2)
    with circuit.for_loop(range(2)):
        circuit.append(PauliEvolutionGate(H, time / 2), [0, 1])
    return circuit


WAYS = {
    "plain": lambda t: holding(PauliEvolutionGate(H, t)),
    "list": lambda t: holding(PauliEvolutionGate(list(H), t)),
    "nested": lambda t: holding(holding(PauliEvolutionGate(H, t)).to_gate()),
    "inverse": lambda t: holding(
        holding(PauliEvolutionGate(H, -t)).to_gate().inverse(annotated=True)
    ),
    "matrix": lambda t: holding(HamiltonianGate(H.to_matrix(), t)),
}


@pytest.mark.parametrize("primitive", SIMULATORS)
@pytest.mark.parametrize("way", WAYS)
def test_a_gate_means_its_matrix(way, primitive):
    for time, values in ((2.0, []), (Parameter("t"), [2.0])):
        for circuit in (WAYS[way](time), decaying(WAYS[way](time))):
            assert run((circuit, "ZI", values), primitive).data.evs == pytest.approx(
                0.722692, abs=1e-6
            )


def test_a_gate_means_its_matrix_in_a_loop_under_a_pass_manager_and_in_a_users_class():
    manager = generate_preset_pass_manager(1, basis_gates=["cx", "u"])
    for circuit, options in [
        (looped(2.0), {}),
        (WAYS["plain"](2.0), {"pass_manager": manager}),
        (holding(Approximate(2.0)), {}),
    ]:
        assert run((decaying(circuit), "ZI"), **options).data.evs == pytest.approx(
            0.722692, abs=1e-6
        )
    with pytest.raises(KrausSeriesError, match="Bind them first"):
        run((decaying(holding(Approximate(Parameter("t")))), "ZI", [2.0]))


def test_a_wide_pauli_evolution_is_exact_or_refused():
    bonds = [("ZZ", [q, q + 1], 0.4) for q in range(13)]
    circuit = QuantumCircuit(14)
    circuit.h(range(14))
    circuit.append(PauliEvolutionGate(SparsePauliOp.from_sparse_list(bonds, 14), 1), range(14))
    assert run((circuit, "X" + "I" * 13)).data.evs == pytest.approx(np.cos(0.8))
    transverse = SparsePauliOp.from_sparse_list([*bonds, ("X", [0], 1)], 14)
    with pytest.raises(KrausSeriesError, match=r"couples 14 qubits.*gate.definition"):
        run((holding(PauliEvolutionGate(transverse, 1)), "Z" * 14))


@pytest.mark.parametrize("primitive", SIMULATORS)
@pytest.mark.parametrize("precision", [0, 1e-4])
def test_a_measurement_is_deferred(primitive, precision):
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with circuit.if_test((circuit.cregs[0], 1)) as otherwise:
        circuit.ry(0.4, 0)
    with otherwise:
        circuit.h(0)
    data = run((decaying(circuit, 1), ["ZI", "IX"]), primitive, precision).data
    assert (np.abs(data.evs - [1 - np.exp(-1), (1 - np.sin(0.4)) / 2]) < 5 * data.stds + 1e-9).all()


def test_branches_that_cannot_be_deferred_are_refused():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    with circuit.while_loop((0, 1)):
        circuit.x(0)
    with pytest.raises(KrausSeriesError, match=r"while_loop.*wrap a Sampler"):
        run((circuit, "Z"), AerEstimator(), 0.01)


@pytest.mark.parametrize("primitive", SIMULATORS)
def test_a_noise_instruction_in_a_wide_circuit_is_exact(primitive):
    circuit = QuantumCircuit(12)
    circuit.h(range(12))
    circuit.append(Kraus([0.8**0.5 * np.eye(2), 0.2**0.5 * np.diag([1, -1])]), [0])
    assert run((decaying(circuit), "I" * 11 + "X"), primitive).data.evs == pytest.approx(
        0.363918, abs=1e-6
    )


@pytest.mark.parametrize("form", [Kraus, SuperOp, Choi, lambda _: depolarizing_error(0.3, 2)])
def test_any_channel_runs_on_any_primitive(form):
    circuit = QuantumCircuit(2)
    circuit.ry(1.0, [0, 1])
    circuit.append(form(random_quantum_channel(4, rank=3, seed=1)), [1, 0])
    labels = ["XZ", "IY"]
    expected = [final_state(circuit).expectation_value(Pauli(label)).real for label in labels]
    for primitive in SIMULATORS:
        np.testing.assert_allclose(run((circuit, labels), primitive).data.evs, expected, atol=1e-9)
    data = run((circuit, labels), StatevectorSampler(seed=1), 0.02).data
    assert (np.abs(data.evs - expected) < 4 * data.stds).all()
    (job, *_) = KrausSeriesEstimator(RuntimeSampler(FakeManilaV2())).plan([(circuit, "ZZ")]).jobs
    assert set(job[0].circuit.count_ops()) <= set(FakeManilaV2().operation_names)


class Note(Annotation):
    namespace = "note"


def boxed():
    circuit = QuantumCircuit(2)
    with circuit.box([Note()]):
        circuit.x(0)
        with circuit.box():
            decaying(circuit, time=Parameter("t"))
        circuit.cx(0, 1)
    return circuit


@pytest.mark.parametrize(
    "primitive", [*SIMULATORS, AerSampler(seed=1), RuntimeSampler(FakeManilaV2())]
)
def test_a_box_only_groups(primitive):
    data = run((boxed(), "ZI", [1.0]), primitive, 0.02).data
    assert abs(data.evs - (1 - 2 * np.exp(-1))) < 4 * data.stds + 0.05


@pytest.mark.filterwarnings("ignore:Runtime's Sampler and Estimator refuse a box")
def test_a_box_keeps_its_annotations_on_the_way_to_runtime():
    backend = FakeManilaV2()
    backend.target.add_instruction(BoxOp, name="box")
    plan = KrausSeriesEstimator(RuntimeSampler(backend)).plan([(boxed(), "XI", [1.0])])
    for pub in (pub for job in plan.jobs for pub in job):
        (box,) = pub.circuit.get_instructions("box")
        assert [type(note) for note in box.operation.annotations] == [Note]
        assert box.operation.body.count_ops()["cx"] >= 2


def test_decompose_leaves_the_evolution_in_place():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    decomposed = holding(decaying(circuit).to_instruction()).decompose(reps=3)
    assert decomposed.count_ops() == {"u": 1, "lindblad_evolution": 1}
    assert run((decomposed, "Z")).data.evs == pytest.approx(1 - 2 * np.exp(-1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: StatevectorSampler(seed=5),
        lambda: StatevectorSampler(seed=np.random.default_rng(5)),
        lambda: AerSampler(seed=5),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 5}),
    ],
)
def test_pubs_without_an_evolution_get_the_seeded_samplers_own_counts(make):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), [0, 1])
    circuit.measure_all()
    pubs = [(circuit, [1.0, 2.0], 50), (circuit, [1.5], 50)]
    evolving = decaying(QuantumCircuit(1)).measure_all(inplace=False)
    _, *found = (
        KrausSeriesSampler(make(), progress=True).run([(evolving, None, 50), *pubs]).result()
    )
    assert [result.data.meas for result in found] == [
        r.data.meas for r in make().run(pubs).result()
    ]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda gate: gate,
        lambda gate: holding(gate).to_gate(),
        lambda gate: gate.inverse(annotated=True),
    ],
)
def test_a_contraction_bound_past_1_is_named_by_run(wrap):
    circuit = holding(wrap(DiagonalContractionGate([1, 2 * Parameter("a")])))
    with pytest.raises(
        KrausSeriesError, match=r"DiagonalContractionGate's value 2\*a is bound to 1.2"
    ):
        KrausSeriesEstimator().run([(circuit, "ZZ", [0.1, 0.6])])


def test_an_evolution_with_an_unbound_time_is_decomposed_drawn_and_refused_like_any_other():
    time = Parameter("t")
    circuit = decaying(QuantumCircuit(1), time=time)
    decomposed = holding(circuit.to_instruction()).decompose(reps=3)
    assert decomposed.count_ops() == {"lindblad_evolution": 1}
    assert "Lindblad_evolution(t)" in str(decomposed.draw())
    with pytest.raises(KrausSeriesError, match="cannot be transpiled"):
        transpile(decomposed, basis_gates=["u", "cx"])
    assert decomposed.assign_parameters([1]).data[0].operation.definition is None


def test_a_parameter_shift_gradient():
    angle, time, circuit = Parameter("a"), Parameter("t"), QuantumCircuit(1)
    circuit.ry(angle, 0)
    gradient, z = ParamShiftEstimatorGradient(KrausSeriesEstimator()), SparsePauliOp("Z")
    with pytest.raises(KrausSeriesError, match="Bind the time first"):
        gradient.run([decaying(circuit, time=time)], [z], [[1, 1]], [[angle]]).result()
    found = gradient.run([circuit.assign_parameters({time: 1})], [z], [[1]]).result().gradients
    assert found[0] == pytest.approx(-0.309560, abs=1e-6)


@pytest.mark.parametrize("kind", [AerEstimator, AerSampler])
def test_aer_from_a_backend_finds_its_own_pass_manager(kind):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    evs = run((decaying(circuit), "X"), kind.from_backend(FakeManilaV2()), 0.01).data.evs
    assert evs == pytest.approx(np.exp(-0.5), abs=0.1)


def test_an_estimator_whose_results_have_no_stds():
    class Terse(SpyEstimator):
        def run(self, pubs):
            job = super().run(pubs)
            for result in job.result():
                result.data._data.pop("stds")
                object.__delattr__(result.data, "stds")
            return job

    data = run(
        (decaying(holding(Pauli("X").to_instruction())), "Z"), Terse(AerEstimator()), 0.01
    ).data
    assert abs(data.evs - (1 - 2 * np.exp(-1))) < 5 * data.stds <= 0.05


@pytest.mark.parametrize("basis", [["cz", "rz", "sx", "x"], None])
def test_a_channel_runs_whether_or_not_the_pass_manager_keeps_it(basis):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.append(Kraus([np.diag([1, 0.8]), np.array([[0, 0.6], [0, 0]])]), [0])
    manager = generate_preset_pass_manager(1, basis_gates=basis)
    result = run((circuit, "Z"), AerSampler(seed=1), 0.02, pass_manager=manager)
    assert result.data.evs == pytest.approx(-0.28, abs=0.08)
    circuit.measure_all()
    sampler = KrausSeriesSampler(pass_manager=manager, seed=1)
    counts = sampler.run([circuit], shots=2000).result()[0].data.meas.get_counts()
    assert counts["1"] / 2000 == pytest.approx(0.64, abs=0.05)
