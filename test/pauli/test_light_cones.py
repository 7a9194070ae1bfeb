"""An observable is the same after all operations as after only those in its light cone."""

from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp, SuperOp, random_quantum_channel

from qiskit_kraus_series.pauli.light_cones import LightCones, positions_in_cones

from .. import oracle

WIDTH = 4
WIRES = st.lists(st.integers(0, WIDTH - 1), min_size=1, max_size=2, unique=True)
BASES = st.dictionaries(st.integers(0, WIDTH - 1), st.sampled_from("XYZ"), max_size=2)


def pauli(basis, width=WIDTH):
    term = "".join(basis.values()), list(basis), 1
    return SparsePauliOp.from_sparse_list([term], width).to_matrix()


def on_all_wires(channel, wires):
    return SuperOp(np.eye(4**WIDTH)).compose(SuperOp(channel), wires).data


def pauli_channel(wires, rng):
    letters = {k: rng.choice(list("XYZ")) for k in range(len(wires))}
    operators = [0.8 * np.eye(2 ** len(wires)), 0.6 * pauli(letters, len(wires))]
    return on_all_wires(Kraus(operators), wires)


def ising_factors(rng):
    """Commuting channels that multiply to an Ising evolution, with (wires, diagonal wires)."""
    edges = [edge for edge in combinations(range(WIDTH), 2) if rng.random() < 0.5]
    couplings = {edge: rng.normal() * pauli(dict.fromkeys(edge, "Z")) for edge in edges}
    factors = [(oracle.channel(term, [], [], 1), edge, edge) for edge, term in couplings.items()]
    for site in range(WIDTH):
        touching = [edge for edge in edges if site in edge]
        hamiltonian = sum((couplings[edge] for edge in touching), 0 * pauli({}))
        loss = Operator(pauli({})).compose(Operator(oracle.lowering(2)), [site]).data
        noisy = oracle.channel(hamiltonian, [loss, loss.T], [0.7, 0.2], 1)
        undone = oracle.channel(hamiltonian, [], [], -1)
        neighbors = [wire for edge in touching for wire in edge if wire != site]
        factors.append((noisy @ undone, [site, *neighbors], neighbors))
    return factors


def pulled_back(basis, channels):
    """The observable at the start, from channels that are listed last to first."""
    row = pauli(basis).ravel(order="F").conj()
    for channel in channels:
        row = row @ channel
    return row


@settings(max_examples=30)
@given(
    st.lists(BASES, min_size=1, max_size=5),
    st.lists(st.tuples(WIRES, st.booleans()), max_size=6),
    st.none() | st.integers(0, 6),
    st.integers(0, 2**31),
)
def test_what_lies_outside_a_cone_changes_nothing(bases, operations, ising_at, seed):
    rng = np.random.default_rng(seed)
    cones = LightCones(bases)
    channels, masks = [], []
    for position, (wires, spreads) in enumerate([*operations, ([0], True)]):
        if ising_at is not None and position == min(ising_at, len(operations)):
            factors = ising_factors(rng)
            channels += [channel for channel, _, _ in factors]
            masks += cones.cross_commuting([factor[1:] for factor in factors])
        if spreads:
            channel = random_quantum_channel(2 ** len(wires), rank=2, seed=rng)
            channels.append(on_all_wires(channel, wires))
        else:
            channels.append(pauli_channel(wires, rng))
        masks.append(cones.cross(wires, spreads))
    for basis, cone in zip(bases, positions_in_cones(masks, len(bases)), strict=True):
        within = pulled_back(basis, [channels[position] for position in cone])
        np.testing.assert_allclose(within, pulled_back(basis, channels), atol=1e-10)


def test_a_cone_widens_only_through_operations_that_spread():
    cones = LightCones([{0: "Z"}, {3: "X"}, {}])
    masks = [cones.cross([1, 2]), cones.cross([0, 1]), cones.cross([1, 2], spreads=False)]
    masks += [cones.cross([2]), cones.cross([1, 3])]
    assert positions_in_cones(masks, 3) == [(1, 2, 4), (4,), ()]


def test_a_population_misses_phases_and_a_coherence_sees_only_its_neighbors():
    sites = [([0, 1], [1]), ([0, 1, 2], [0, 2]), ([1, 2, 3], [1, 3]), ([2, 3], [2])]
    cones = LightCones([{0: "Z"}, {0: "X"}])
    assert positions_in_cones(cones.cross_commuting(sites), 2) == [(0,), (0, 1)]
    assert [cones.cross([wire]) for wire in range(4)] == [0b11, 0b10, 0, 0]
