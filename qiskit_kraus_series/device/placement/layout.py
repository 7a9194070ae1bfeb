"""The transpiler passes that take the place of Qiskit's choice of a layout."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import AnalysisPass, Layout, PropertySet, TransformationPass, TranspilerError
from qiskit.transpiler.passes import (
    ApplyLayout,
    EnlargeWithAncilla,
    FullAncillaAllocation,
    SabreLayout,
)
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee, shortest_path

from ..target.compiler import Compiler
from ..target.device import Device
from .chains import in_line, is_ring
from .costs import PlacementCosts, QubitUsage, components
from .embedding import PlacementCache, embed_around, embed_once
from .routing import coupling_of, lengths, run_pass

_FEW = 12
"""Up to this many qubits, Sabre needs no help.

Its random starts do as well as ours, and the routed circuit can still be moved to the best qubits.
"""
_POOR = 3
"""Routing first avoids couplers that cost, with their qubits, this multiple of the median."""
_SLACK = 1.25
"""The good qubits that routing needs for each of the circuit's, or it uses the poor ones too."""


def _as_layout(dag: DAGCircuit, places: np.ndarray) -> Layout:
    return Layout(dict(zip(dag.qubits, places.tolist())))


class PlaceWithoutSwaps(AnalysisPass):
    """Set the layout if the circuit fits onto live couplers as it is."""

    def __init__(self, compiler: Compiler, device: Device) -> None:
        super().__init__()
        self._known, self._device = compiler.placements, device

    def run(self, dag: DAGCircuit) -> None:
        """Set the layout, or leave it unset if the circuit needs swaps."""
        places = embed_once(
            PlacementCosts.of(QubitUsage.of(dag, self._device), self._device), self._known
        )
        self.property_set["layout"] = None if places is None else _as_layout(dag, places)


class PlaceAround(AnalysisPass):
    """Set a layout with qubit q on ``homes[q]``, and the others on good qubits near them."""

    def __init__(self, homes: dict[int, int], device: Device) -> None:
        super().__init__()
        self._homes, self._device = homes, device

    def run(self, dag: DAGCircuit) -> None:
        """Set the layout, to one without swaps if there is any."""
        costs = PlacementCosts.of(QubitUsage.of(dag, self._device), self._device)
        places = embed_around(costs, self._homes)
        if places is None:
            places = nearest(costs, self._homes, self._device)
        self.property_set["layout"] = _as_layout(dag, places)


class _RoutedCircuit(NamedTuple):
    """A circuit that Sabre routed within a region of the device.

    Attributes:
        dag: The routed circuit, on the region's qubits.
        starts: The region's qubit on which each qubit of the original circuit starts.
        ends: The region's qubit to which the swaps take the state of each of the region's qubits.
        places: The device's qubit for each of the region's, or -1 if it is unused.
        cost: The cost of the routed circuit on those places.
    """

    dag: DAGCircuit
    starts: np.ndarray
    ends: np.ndarray
    places: np.ndarray
    cost: float


class PlaceWithSwaps(TransformationPass):
    """Route with Sabre on good couplers, then move the result to where it errs least."""

    def __init__(self, sabre: SabreLayout, compiler: Compiler, device: Device) -> None:
        super().__init__()
        self._sabre, self._known, self._device = sabre, compiler.placements, device

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Place the circuit, and route it if the Sabre pass that this replaces would."""
        costs = PlacementCosts.of(QubitUsage.of(dag, self._device), self._device)
        trials, failure = [], None
        starts = starting_layouts(costs, self._device, self._known)
        for usable in self._couplers_to_try(costs):
            try:
                trials.append(self._trial(dag, usable, starts))
            except TranspilerError as error:
                # The circuit's parts do not fit into those that these couplers join.
                failure = error
            if trials and (usable >= costs.live).all():
                break
        if not trials:
            assert failure is not None
            raise failure
        best = min(trials, key=lambda trial: trial.cost)
        self.property_set["layout"] = _as_layout(dag, best.places[best.starts])
        return dag if self._sabre.skip_routing else self._adopt(dag, best)

    def _couplers_to_try(self, costs: PlacementCosts) -> Iterator[np.ndarray]:
        """Masks of couplers to route on: the good ones, all that work, then ever more dead ones."""
        usage, usable = costs.usage, costs.live
        if usable.any() and usage.size > _FEW:
            sites = costs.sites.mean(axis=0)
            typical = usage.gates.sum() / 2 / usage.size * costs.couplers
            totals = np.where(usable, typical + np.add.outer(sites, sites) / 2, np.inf)
            good = totals < _POOR * np.median(totals[usable])
            if len(components(good)[0]) >= _SLACK * usage.size:
                yield good
        exists = np.isfinite(self._device.coupler_errors)
        while True:
            yield usable
            _, parts = connected_components(usable)
            sizes = np.bincount(parts)[parts]
            joined = (exists & (parts[:, None] != parts)) * np.add.outer(sizes, sizes)
            if not joined.any():
                return
            a, b = np.unravel_index(joined.argmax(), joined.shape)
            usable = usable.copy()
            usable[a, b] = usable[b, a] = True

    def _trial(
        self, dag: DAGCircuit, usable: np.ndarray, starts: list[np.ndarray]
    ) -> _RoutedCircuit:
        # Sabre misreads a starting layout unless all the qubits that it is given are connected.
        region = components(usable)[0]
        if len(region) < dag.num_qubits():
            region, starts = np.arange(len(usable)), []
        old, properties = self._sabre, PropertySet()
        sabre = SabreLayout(
            coupling_of(usable[np.ix_(region, region)]),
            seed=old.seed,
            max_iterations=old.max_iterations,
            swap_trials=old.swap_trials,
            layout_trials=old.layout_trials,
        )
        properties["sabre_starting_layouts"] = [
            _as_layout(dag, np.searchsorted(region, start))
            for start in starts
            if np.isin(start, region).all()
        ]
        routed = run_pass(sabre, dag, properties)
        first = np.array([properties["layout"][qubit] for qubit in dag.qubits])
        ends = np.array([properties["final_layout"][qubit] for qubit in routed.qubits])
        usage = QubitUsage.of(routed, self._device)
        taken = np.union1d(first, np.nonzero(usage.links)[0])
        costs = PlacementCosts.of(usage.among(taken), self._device)
        moved = embed_once(costs, self._known, thorough=False)
        places = np.full(len(region), -1)
        places[taken] = min((p for p in (region[taken], moved) if p is not None), key=costs.total)
        return _RoutedCircuit(routed, first, ends, places, costs.total(places[taken]))

    def _adopt(self, dag: DAGCircuit, trial: _RoutedCircuit) -> DAGCircuit:
        """The routed circuit on the whole device, with the record that Qiskit keeps of that."""
        properties, coupling = self.property_set, self._device.coupling
        for task in (FullAncillaAllocation(coupling), EnlargeWithAncilla(), ApplyLayout()):
            dag = run_pass(task, dag, properties)
        result = dag.copy_empty_like()
        (taken,) = np.nonzero(trial.places >= 0)
        moved = {trial.dag.qubits[k]: result.qubits[trial.places[k]] for k in taken}
        for node in trial.dag.topological_op_nodes():
            result.apply_operation_back(node.op, [moved[q] for q in node.qargs], node.cargs)
        ends = np.arange(result.num_qubits())
        ends[trial.places[taken]] = trial.places[trial.ends[taken]]
        final, earlier = _as_layout(result, ends), properties["final_layout"]
        properties["final_layout"] = (
            final if earlier is None else earlier.compose(final, result.qubits)
        )
        return result


_MOST_GAPS = 8
"""A ring is laid on a ring of the device that is longer by less than this."""


def starting_layouts(
    costs: PlacementCosts, device: Device, known: PlacementCache
) -> list[np.ndarray]:
    """Layouts from which Sabre should start, if the circuit is nearly a chain, a ring or a lattice.

    A random start would tangle such a circuit.
    """
    if costs.usage.size <= _FEW or not costs.usage.links.any():
        return []
    ways = (_along_line, _around_ring, _ancillas_beside)
    return [layout for way in ways if (layout := way(costs, device, known)) is not None]


def _line(
    costs: PlacementCosts, device: Device, known: PlacementCache, size: int, is_closed: bool
) -> np.ndarray | None:
    """The qubits of a good path or ring, in order."""
    if size > device.num_qubits:
        return None
    links = np.eye(size, k=1) + is_closed * np.eye(size, k=size - 1)
    gates = costs.usage.gates.sum() / 2 / size * (links + links.T)
    line = replace(costs.usage, gates=gates, readings=np.ones(size))
    return embed_once(PlacementCosts.of(line, device), known, thorough=False)


def _along_line(costs: PlacementCosts, device: Device, known: PlacementCache) -> np.ndarray | None:
    """A layout along a path in Cuthill-McKee order, which keeps partners close."""
    order = reverse_cuthill_mckee(csr_array(costs.usage.gates), symmetric_mode=True)
    path = _line(costs, device, known, len(order), False)
    return None if path is None else path[np.argsort(order)]


def _around_ring(costs: PlacementCosts, device: Device, known: PlacementCache) -> np.ndarray | None:
    """A layout of a ring on the next longer ring of the device, with the gaps spread out."""
    links, size = costs.usage.links, costs.usage.size
    part = components(links)[0]
    if len(part) < size or not is_ring(links, part):
        return None
    for length in range(size + 1, size + _MOST_GAPS):
        if (ring := _line(costs, device, known, length, True)) is not None:
            return ring[np.argsort(in_line(links, part)) * length // size]
    return None


def _ancillas_beside(
    costs: PlacementCosts, device: Device, known: PlacementCache
) -> np.ndarray | None:
    """A layout in which the sites need no swap, with the often reset ancillas near them."""
    (sites,) = np.nonzero(costs.usage.readings <= 1)
    if len(sites) in (0, costs.usage.size):
        return None
    homes = embed_once(PlacementCosts.of(costs.usage.among(sites), device), known)
    return None if homes is None else nearest(costs, dict(zip(sites, homes)), device)


def nearest(costs: PlacementCosts, homes: dict[int, int], device: Device) -> np.ndarray:
    """Put each other qubit on the idle one that is nearest to its partners, the busiest first."""
    distances = np.minimum(shortest_path(lengths(device)), 1e9)
    places = np.full(costs.usage.size, -1)
    places[list(homes)] = list(homes.values())
    while (places < 0).any():
        (waiting,), (placed,) = np.nonzero(places < 0), np.nonzero(places >= 0)
        gates = costs.usage.gates[np.ix_(waiting, placed)]
        busiest = gates.sum(axis=1).argmax()
        weights = gates[busiest] if gates[busiest].any() else np.ones(len(placed))
        # Each hop is a swap of three gates.
        hop = 3 * max(device.gate.error, 1e-3)
        totals = hop * weights @ distances[places[placed]] + costs.sites[waiting[busiest]]
        totals[places[placed]] = np.inf
        places[waiting[busiest]] = totals.argmin()
    return places
