"""What dissipation costs on a device, and what is chosen there."""

import numpy as np
import pytest
import rustworkx
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    limits,
)

from ..circuits import pauli
from ..device.transpiler.devices import fake
from ..oracle import lowering
from ..spins import sites

FEW_DRAWS = pytest.mark.filterwarnings("ignore:Only .* draws", "ignore:.*mostly noise")


def backend(name):
    return fake(name.removeprefix("Fake"))


def chain(size):
    return [(site, site + 1) for site in range(size - 1)]


def lattice(device, size):
    """The live couplers among the qubits nearest to the first."""
    gates = backend(device).target["cz"]
    graph = rustworkx.PyGraph(multigraph=False)
    graph.extend_from_edge_list([pair for pair, gate in gates.items() if gate.error < 0.1])
    order = [qubit for layer in rustworkx.bfs_layers(graph, [3]) for qubit in sorted(layer)]
    number = {qubit: n for n, qubit in enumerate(order[:size])}
    return [(number[a], number[b]) for a, b in graph.edge_list() if a in number and b in number]


def lowered(site, size):
    return (pauli("X", [site], size) + 1j * pauli("Y", [site], size)) / 2


def system_of(model, bonds, jumps):
    size = np.max(bonds) + 1
    if model == "XXZ":
        terms = [("XX", 0.5), ("YY", 0.5), ("ZZ", 0.25)]
        hamiltonian = sum(c * pauli(p, bond, size) for bond in bonds for p, c in terms)
    else:
        hamiltonian = sum(pauli("ZZ", bond, size) for bond in bonds)
        hamiltonian += 0.9 * (model == "Ising") * sum(sites("X", size))
    operators = {
        "none": [],
        "dephasing": [0.05**0.5 * z for z in sites("Z", size)],
        "loss": [0.2**0.5 * lowered(site, size) for site in range(size)],
        "ends": [lowered(0, size).adjoint(), lowered(size - 1, size)],
    }
    return LindbladSystem(hamiltonian, operators[jumps])


def plan_of(system, primitive, precision=0.05, **settings):
    size = system.num_qubits
    circuit = QuantumCircuit(size)
    circuit.x(range(0, size, 2))
    circuit.append(
        LindbladEvolution(system, 2, synthesis=KrausSeriesEvolution(**settings)), range(size)
    )
    if isinstance(primitive, str):
        primitive = BackendSamplerV2(backend=backend(primitive))
    estimator = KrausSeriesEstimator(primitive, seed=1)
    return estimator.plan([(circuit, sites("Z", size))], precision=precision)


def metadata(plan):
    return plan._record.pub_records[0].metadata


def cost(plan, device):
    """The ``cz`` and the microseconds of the longest circuit."""
    circuit = max((pub.circuit for job in plan.jobs for pub in job), key=len)
    return circuit.count_ops()["cz"], circuit.estimate_duration(backend(device).target, "u")


@FEW_DRAWS
@pytest.mark.parametrize(
    ("device", "model", "graph", "kinds"),
    [
        ("FakeFez", "XXZ", "chain", ["loss"]),
        ("FakeKingston", "Ising", "chain", ["loss"]),
        ("FakeBoston", "Ising", "lattice", ["loss"]),
        ("FakeMiami", "Ising", "chain", ["dephasing"]),
    ],
)
def test_a_hundred_sites_cost_what_they_do_without_jumps(device, model, graph, kinds, monkeypatch):
    monkeypatch.setattr(limits, "DRAWN_GATES", 1)
    bonds = chain(100) if graph == "chain" else lattice(device, 120)
    closed, _ = cost(plan_of(system_of(model, bonds, "none"), device), device)
    assert closed <= {"XXZ": 16.5, "Ising": 26}[model] * (np.max(bonds) + 1)
    for jumps in kinds:
        plan = plan_of(system_of(model, bonds, jumps), device)
        gates, microseconds = cost(plan, device)
        assert gates <= closed
        assert microseconds <= 30
        assert plan.shots <= 40_000
        assert plan.num_circuits <= 1000


@pytest.mark.parametrize("model", ["XXZ", "Ising"])
def test_the_shots_and_circuits_of_loss(model):
    plan = plan_of(system_of(model, chain(8), "loss"), "FakeFez")
    assert plan.shots <= 40_000
    assert plan.num_circuits <= 1000
    assert metadata(plan)["step_error"] < 0.05


@FEW_DRAWS
def test_steps_beat_a_deep_exact_circuit_only_under_noise(monkeypatch):
    monkeypatch.setattr(limits, "DRAWN_GATES", 1)
    system = system_of("XXZ", chain(5), "loss")
    plan = plan_of(system, "FakeFez")
    assert metadata(plan)["method"] == "steps"
    assert plan.two_qubit_gates <= 120
    assert "on a device  Trotter steps" in str(system.analyze())
    small = system_of("XXZ", chain(3), "loss")
    assert metadata(plan_of(small, AerSampler()))["method"] == small.analyze().method == "numeric"
    assert metadata(plan_of(small, "FakeFez", method="numeric"))["method"] == "numeric"


def test_a_shallow_exact_circuit_stays():
    assert metadata(plan_of(system_of("XXZ", chain(2), "loss"), "FakeFez"))["method"] != "steps"
    assert metadata(plan_of(system_of("ZZ", chain(8), "dephasing"), "FakeFez"))["method"] == "pauli"


def test_a_noisier_device_takes_fewer_steps():
    system = system_of("Ising", chain(6), "none")
    noisy, quiet, ideal = (
        metadata(plan_of(system, primitive, 0.002, method="steps"))["steps"][-1]
        for primitive in ("FakeFez", "FakeBoston", AerSampler())
    )
    assert noisy <= quiet <= ideal
    assert noisy < ideal


def test_the_ends_of_a_chain_keep_their_ancillas():
    plan = plan_of(system_of("XXZ", chain(12), "ends"), "FakeBoston")
    closed = plan_of(system_of("XXZ", chain(12), "none"), "FakeBoston")
    assert plan.num_qubits == 14
    assert plan.num_circuits < 50
    assert plan.two_qubit_gates <= 1.25 * closed.two_qubit_gates


@pytest.mark.parametrize(("levels", "count", "has_weight_one"), [(2, 4, True), (8, 2, False)])
def test_the_dilation_of_blocks_in_one_light_cone(levels, count, has_weight_one):
    system, width = LindbladSystem(None, [lowering(levels)]), count * (levels.bit_length() - 1)
    circuit = QuantumCircuit(width)
    circuit.h(range(width))
    for qubits in np.split(np.arange(width), count):
        circuit.append(LindbladEvolution(system, 1.5), qubits.tolist())
    estimator = KrausSeriesEstimator(BackendSamplerV2(backend=backend("FakeBoston")))
    plan = estimator.plan([(circuit, "X" * width)], precision=0.03)
    assert (len({len(pub.circuit) for job in plan.jobs for pub in job}) == 1) == has_weight_one
