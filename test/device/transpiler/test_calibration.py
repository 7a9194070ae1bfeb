"""Circuits go where the device is good, and never over a dead coupler if there is another way."""

from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import (
    CouplingMap,
    InstructionProperties,
    PassManager,
    generate_preset_pass_manager,
)
from qiskit.transpiler.passes import SabreLayout
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from scipy.sparse.csgraph import breadth_first_order

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesSampler, models
from qiskit_kraus_series.device.placement.chains import cheapest_path
from qiskit_kraus_series.device.placement.costs import PlacementCosts, QubitUsage
from qiskit_kraus_series.device.placement.embedding import embed
from qiskit_kraus_series.device.target.device import Device

from ...oracle import final_state
from ...spins import sites
from .devices import chain, errors, evolving, fake, has_swaps, ising_on, planned, qubits_of

pytestmark = pytest.mark.filterwarnings("error:.*dead coupler")


def uniform(coupling, dead=()):
    """A device whose qubits are all alike."""
    backend = GenericBackendV2(
        coupling.size(), ["cz", "rz", "sx", "x"], coupling_map=coupling, control_flow=True, seed=1
    )
    target = backend.target
    for name, error in (("cz", 0.004), ("sx", 2e-4), ("measure", 0.01)):
        for qubits in target[name]:
            own = 1.0 if tuple(sorted(qubits)) in dead else error
            target.update_instruction_properties(name, qubits, InstructionProperties(1e-7, own))
    target.qubit_properties = [QubitProperties(2e-4, 2e-4)] * coupling.size()
    return backend


def assert_laid_flat(circuit, backend, bonds):
    assert not has_swaps(circuit)
    assert len(set(map(frozenset, qubits_of(circuit, "cz")))) == len(bonds)
    assert errors(circuit, backend).max() < 0.25


def exact_values(circuit, manager):
    """The transpiled circuits without noise, which must give what the circuit means."""
    observables = sites("Z", circuit.num_qubits)
    job = KrausSeriesEstimator(pass_manager=manager).run([(circuit, observables)])
    expected = KrausSeriesEstimator().run([(circuit, observables)]).result()[0].data.evs
    np.testing.assert_allclose(job.result()[0].data.evs, expected, atol=1e-6)
    return [pub.circuit for pubs in job.plan.jobs for pub in pubs]


@pytest.mark.parametrize("name", ["Fez", "Kingston", "Boston", "Miami"])
def test_a_hundred_sites_lie_along_good_qubits(name):
    (circuit,) = planned(fake(name), ising_on(chain(100)))
    assert_laid_flat(circuit, fake(name), chain(100))
    assert errors(circuit, fake(name), "sx").max() < 0.25
    assert errors(circuit, fake(name)).mean() < 0.006


@pytest.mark.filterwarnings("ignore:.*dead qubit")
@pytest.mark.parametrize("name", ["Fez", "Kingston"])
def test_a_lattice_lies_on_itself_however_it_is_numbered(name):
    live = np.zeros((156, 156), dtype=bool)
    for pair, gate in fake(name).target["cz"].items():
        live[pair] = gate.error < 0.25
    qubits = np.random.default_rng(1).permutation(breadth_first_order(live, 65)[0][:120])
    bonds = np.argwhere(np.triu(live[np.ix_(qubits, qubits)])).tolist()
    assert_laid_flat(*planned(fake(name), ising_on(bonds)), fake(name), bonds)


@pytest.mark.parametrize(
    ("name", "bonds"),
    [
        ("Fez", [*chain(20), (0, 19)]),
        ("Fez", [(0, 1), (0, 2), (0, 3), (1, 4), (4, 5), (4, 6), (2, 7)]),
        ("Fez", [bond for bond in chain(60) if bond[1] % 20]),
        ("Miami", [(q, q + 2) for q in range(14)] + chain(16)[::2]),
    ],
    ids=["ring", "tree", "three chains", "ladder"],
)
def test_other_shapes_need_no_swap(name, bonds):
    assert_laid_flat(*planned(fake(name), ising_on(bonds)), fake(name), bonds)


@pytest.mark.parametrize(
    ("bonds", "most"),
    [([*chain(26), (0, 25)], 8), ([(q, q + 2) for q in range(18)] + chain(20)[::2], 8)],
    ids=["ring", "ladder"],
)
def test_swaps_keep_to_live_couplers(bonds, most):
    (circuit,) = planned(fake("Fez"), ising_on(bonds))
    assert errors(circuit, fake("Fez")).max() < 0.05
    assert circuit.count_ops()["cz"] <= most * len(bonds)


def test_ancillas_lie_beside_their_sites():
    circuit = evolving(models.qubit_relaxation([3.0] * 40, [2.0] * 40), 1, dilation="stinespring")
    for found in planned(fake("Fez"), circuit):
        assert not has_swaps(found)
        assert errors(found, fake("Fez")).max() < 0.25
        assert errors(found, fake("Fez")).mean() < 0.007


@pytest.mark.parametrize("read", [0, 2])
def test_poor_readout_goes_to_a_qubit_that_is_not_read(read):
    backend = uniform(CouplingMap.from_line(3))
    backend.target["measure"][0,].error = 0.1
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    circuit.measure(read, 0)
    plan = KrausSeriesSampler(RuntimeSampler(backend)).plan([circuit])
    assert qubits_of(plan.jobs[0][0].circuit, "measure") == [(2,)]


def test_step_counts_and_pubs_share_their_qubits():
    circuits = planned(fake("Fez"), *(ising_on(chain(8), steps=n) for n in (1, 12)))
    assert len(circuits) == 2
    assert len({tuple(circuit.layout.final_index_layout()) for circuit in circuits}) == 1


@pytest.mark.parametrize("flaw", ["cz", "measure", "sx", "t1", "t2"])
@pytest.mark.parametrize("poor", [0, 4])
def test_each_part_of_the_calibration_counts(flaw, poor):
    backend = uniform(CouplingMap.from_line(5))
    if flaw in ("t1", "t2"):
        lifetimes = [{"t1": 2e-4, "t2": 2e-4} for _ in range(5)]
        lifetimes[poor][flaw] = 1e-5
        backend.target.qubit_properties = [QubitProperties(**own) for own in lifetimes]
    else:
        for qubits in (qubits for qubits in backend.target[flaw] if poor in qubits):
            backend.target[flaw][qubits].error = 0.05
    (circuit,) = planned(backend, ising_on(chain(4)))
    assert poor not in circuit.layout.final_index_layout()


@pytest.mark.parametrize(
    "options",
    [{"optimization_level": level} for level in range(4)]
    + [{"routing_method": name} for name in ("basic", "lookahead")]
    + [{"layout_method": name} for name in ("sabre", "trivial")],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Steps leave")
def test_a_users_preset_avoids_dead_couplers_too(options):
    backend = uniform(CouplingMap.from_grid(2, 4), dead=[(0, 1), (2, 6)])
    manager = generate_preset_pass_manager(backend=backend, seed_transpiler=1, **options)
    for bonds in (chain(4), [(0, 1), (1, 2), (0, 2), (2, 3)]):
        (circuit,) = exact_values(ising_on(bonds, 0.7), manager)
        assert errors(circuit, backend).max() < 0.25
        if options.get("layout_method") == "trivial":
            assert circuit.layout.initial_index_layout(True) == [0, 1, 2, 3]


def test_a_users_layout_on_a_dead_coupler_is_routed_around_it():
    backend = uniform(CouplingMap.from_ring(5), dead=[(0, 1)])
    manager = generate_preset_pass_manager(2, backend, initial_layout=[0, 1], seed_transpiler=1)
    with pytest.warns(UserWarning, match="Your layout .* dead coupler.* 0-1") as caught:
        (circuit,) = planned(backend, ising_on(chain(2)), manager=manager)
    assert len(caught) == 1
    assert circuit.layout.initial_index_layout(True) == [0, 1]
    assert errors(circuit, backend).max() < 0.25


@pytest.mark.parametrize("layout", [None, [0, 1, 2, 3]])
def test_a_dead_coupler_with_no_way_around_it_is_named(layout):
    backend = uniform(CouplingMap.from_line(5), dead=[(1, 2)])
    manager = generate_preset_pass_manager(2, backend, initial_layout=layout, seed_transpiler=1)
    with pytest.warns(UserWarning, match="dead coupler.* 1-2") as caught:
        planned(backend, ising_on(chain(4)), manager=manager)
    assert "A circuit has gates on the dead coupler" in str(caught[-2].message)
    assert "mostly noise" in str(caught[-1].message)


def test_a_layout_method_that_meets_a_dead_coupler_is_named():
    backend = uniform(CouplingMap.from_line(5), dead=[(0, 1)])
    manager = generate_preset_pass_manager(1, backend, layout_method="trivial")
    with pytest.warns(UserWarning, match="dead coupler.* 0-1.* without a layout_method"):
        planned(backend, ising_on(chain(3)), manager=manager)


def test_a_pass_manager_that_runs_as_it_is_is_checked_against_the_backend():
    backend = uniform(CouplingMap.from_line(3), dead=[(0, 1)])
    preset = generate_preset_pass_manager(1, backend)
    manager = preset.init + PassManager([SabreLayout(backend.coupling_map, seed=1)])
    with pytest.warns(UserWarning, match="dead coupler.* 0-1.* The pass manager chose"):
        planned(backend, ising_on(chain(3)), manager=manager + preset.translation)


@pytest.mark.parametrize("is_sampler", [False, True])
def test_ancillas_are_not_put_behind_a_dead_coupler(is_sampler):
    backend = uniform(CouplingMap.from_line(8), dead=[(5, 6)])
    manager = generate_preset_pass_manager(2, backend, seed_transpiler=1)
    circuit = evolving(models.qubit_relaxation([3.0, 2.0, 1.0, 4.0]), 0.3)
    if is_sampler:
        circuit.measure_all()
        plan = KrausSeriesSampler(RuntimeSampler(backend)).plan([circuit])
    else:
        estimator = KrausSeriesEstimator(AerSampler(seed=1), pass_manager=manager, seed=1)
        job = estimator.run([(circuit, sites("Z", 4))], precision=0.05)
        data, plan = job.result()[0].data, job.plan
        wanted = [final_state(circuit).expectation_value(z).real for z in sites("Z", 4)]
        assert (np.abs(data.evs - wanted) < 4 * data.stds).all()
    assert max(errors(pub.circuit, backend).max() for pub in plan.jobs[0]) < 0.25


@pytest.mark.parametrize("is_sampler", [False, True])
def test_more_blocks_than_idle_qubits_share_their_ancillas_if_read_together(is_sampler):
    sampler = RuntimeSampler(uniform(CouplingMap.from_line(7)))
    circuit = evolving(models.qubit_relaxation([3.0] * 5, [2.0] * 5), 1)
    if is_sampler:
        plan = KrausSeriesSampler(sampler).plan([circuit.measure_all(inplace=False)])
    else:
        plan = KrausSeriesEstimator(sampler).plan([(circuit, "ZZZZZ")], precision=0.1)
    assert all("reset" in pub.circuit.count_ops() for pub in plan.jobs[0])


def test_gates_within_control_flow_are_placed_too():
    backend = uniform(CouplingMap.from_line(4), dead=[(0, 1)])
    circuit = QuantumCircuit(3, 3)
    circuit.x([0, 1])
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.cx(1, 2)
    circuit.measure([1, 2], [1, 2])
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=1)
    job = KrausSeriesSampler(pass_manager=manager).run([circuit], shots=10)
    assert job.result()[0].data.c.get_counts() == {"111": 10}


def test_a_dense_block_keeps_its_meaning_when_it_is_moved_after_routing():
    circuit = evolving(models.damped_oscillator(3, 1.0, 0.4), 0.8, dilation="stinespring")
    manager = generate_preset_pass_manager(2, fake("GuadalupeV2"), seed_transpiler=1)
    found = KrausSeriesEstimator(pass_manager=manager).run([(circuit, sites("X", 3))]).result()
    expected = [final_state(circuit).expectation_value(x).real for x in sites("X", 3)]
    np.testing.assert_allclose(found[0].data.evs, expected, atol=1e-6)


def random_costs(seed, links):
    rng = np.random.default_rng(seed)
    couplers = np.full((6, 6), np.inf)
    for a, b in combinations(range(6), 2):
        if rng.random() < 0.55:
            couplers[a, b] = couplers[b, a] = rng.random()
    usage = QubitUsage(1.0 * (links + links.T), np.ones(len(links)), 0)
    return PlacementCosts(usage, np.tile(rng.random(6), (len(links), 1)), couplers)


def least_cost(costs):
    return min(costs.total(np.array(p)) for p in permutations(range(6), costs.usage.size))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sets(st.sampled_from([(0, 2), (0, 3), (1, 3)])))
def test_a_small_placement_is_the_best_of_all(seed, chords):
    links = np.eye(4, k=1)
    for chord in chords:
        links[chord] = 1
    costs = random_costs(seed, links)
    layout = embed(costs)
    assert (np.inf if layout is None else costs.total(layout)) == pytest.approx(least_cost(costs))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_integer_program_finds_a_path_or_ring_if_there_is_one(seed, is_closed):
    costs = random_costs(seed, np.eye(5, k=1) + is_closed * np.eye(5, k=4))
    path = cheapest_path(costs.sites[0], costs.couplers, 5, is_closed)
    found = np.inf if path is None else costs.total(path)
    assert found == pytest.approx(least_cost(costs), rel=0.05)


def test_a_chain_may_fill_the_device():
    device = Device(fake("Miami").coupling_map, fake("Miami").target)
    costs = PlacementCosts.of(
        QubitUsage(np.eye(120, k=1) + np.eye(120, k=-1), np.ones(120), 1e-6), device
    )
    layout = embed(costs)
    assert len(set(layout)) == 120
    assert np.isfinite(costs.total(layout))
