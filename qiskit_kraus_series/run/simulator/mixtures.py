"""Running a circuit with NumPy on a mixture of state vectors, which suits large channels.

The state is ρ = Σ|ψ⟩⟨ψ| over unnormalized vectors ψ, and a channel replaces each ψ by the vectors
Kψ of its Kraus operators K. Aer would need the channel's superoperator, or a unitary that also
acts on ancillas, and both are far larger than the operators.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .actions import Action
from .dilations import FilteredOperators
from .work import OVERHEAD, run_overhead

MIXTURE = "mixture"


class MixtureCost(NamedTuple):
    """The most amplitudes that a run holds at once, and its work."""

    size: float
    work: float


def without_filters(actions: list[Action], observed: list[int]) -> tuple[list[Action], list[int]]:
    """Return the actions and observed wires without the filters of postselected dilations.

    A mixture holds only the branch in which those read 0.
    """
    filters = {action.filter_wire for action in actions}
    kept = [a._replace(wires=tuple(w for w in a.wires if w not in filters)) for a in actions]
    return kept, [wire for wire in observed if wire not in filters]


def run_mixture(
    actions: list[Action], observed: Sequence[int], values: Mapping[Any, float]
) -> np.ndarray:
    """Return the state of the ``observed`` wires as amplitudes by (basis state, vector).

    The first observed wire is the lowest bit. ``values`` binds the gates' parameters.
    """
    state = _StateVectors()
    for action, ended in _with_ended_wires(actions, observed):
        if _num_operators(action) > 1:
            state.compress()
        state.apply(action, values)
        state.trace_out(ended)
    state.bring_to_front(observed)
    return state.amplitudes


def mixture_cost(actions: list[Action], observed: Sequence[int]) -> MixtureCost:
    """Estimate what :func:`run_mixture` takes, along with reading the observables."""
    live: set[int] = set()
    num_vectors, largest, work = 1.0, 1.0, run_overhead(len(actions))
    for action, ended in _with_ended_wires(actions, observed):
        if _num_operators(action) > 1 and num_vectors > 2.0 ** len(live):
            work += 4.0 ** len(live) * num_vectors
            num_vectors = 2.0 ** len(live)
        live.update(action.wires)
        if len(live) > np.finfo(float).nmant:
            return MixtureCost(np.inf, np.inf)
        num_vectors *= _num_operators(action)
        size = 2.0 ** len(live) * num_vectors
        largest = max(largest, size)
        # NumPy takes twice Aer's overhead for a gate, and copies the state beside multiplying it.
        work += OVERHEAD + size * (10 + 2 ** len(action.wires)) / 2
        live.difference_update(ended)
        num_vectors *= 2 ** len(ended)
    size = 2.0 ** min(len(observed), np.finfo(float).nmant) * num_vectors
    return MixtureCost(max(largest, size), work + 20 * size)


def _with_ended_wires(
    actions: list[Action], observed: Sequence[int]
) -> Iterator[tuple[Action, list[int]]]:
    """Yield each action with the unobserved wires that it is the last to use."""
    last_use = {wire: index for index, action in enumerate(actions) for wire in action.wires}
    last_use |= dict.fromkeys(observed, len(actions))
    for index, action in enumerate(actions):
        yield action, [wire for wire in action.wires if last_use[wire] == index]


def _num_operators(action: Action) -> int:
    if isinstance(action.operation, FilteredOperators):
        return action.operation.num_operators
    return 1 if action.kraus is None else len(action.kraus)


class _StateVectors:
    """``amplitudes[basis state, vector]`` on ``wires``, of which the first is the highest bit."""

    def __init__(self) -> None:
        self.wires: list[int] = []
        self.amplitudes = np.ones((1, 1), dtype=complex)

    def bring_to_front(self, wires: Sequence[int]) -> None:
        """Make these wires the highest bits, the last one first. New wires start in |0⟩."""
        for wire in wires:
            if wire not in self.wires:
                self.wires.insert(0, wire)
                self.amplitudes = np.vstack([self.amplitudes, np.zeros_like(self.amplitudes)])
        order = [*reversed(wires), *(wire for wire in self.wires if wire not in wires)]
        tensor = self.amplitudes.reshape(*(2,) * len(order), -1)
        tensor = tensor.transpose(*map(self.wires.index, order), len(order))
        self.wires, self.amplitudes = order, tensor.reshape(self.amplitudes.shape)

    def trace_out(self, wires: list[int]) -> None:
        """Give up these wires, each of whose basis states leaves vectors of its own."""
        if wires:
            kept = [wire for wire in reversed(self.wires) if wire not in wires]
            self.bring_to_front(kept)
            amplitudes = self.amplitudes.reshape(1 << len(kept), -1)
            is_nonzero = np.asarray(amplitudes.any(axis=0))
            # One vector stays even if all vanish, so that every reshape is well defined.
            is_nonzero[0] = True
            self.wires, self.amplitudes = kept[::-1], amplitudes[:, is_nonzero]

    def compress(self) -> None:
        """Write the same ρ with no more vectors than it has occupied basis states.

        Unlike the eigenvectors of ρ, a QR decomposition keeps small populations to full relative
        precision.
        """
        num_states, num_vectors = self.amplitudes.shape
        occupied = np.flatnonzero(self.amplitudes.any(axis=1))
        if num_vectors > len(occupied) > 0:
            triangle = np.linalg.qr(self.amplitudes[occupied].T, mode="r")
            self.amplitudes = np.zeros((num_states, len(occupied)), dtype=complex)
            self.amplitudes[occupied] = np.transpose(triangle)

    def apply(self, action: Action, values: Mapping[Any, float]) -> None:
        """Apply a gate or a channel."""
        self.bring_to_front(action.wires)
        num_states, num_vectors = self.amplitudes.shape
        dim = 1 << len(action.wires)
        before = self.amplitudes.reshape(dim, -1)
        if isinstance(action.operation, FilteredOperators):
            after = action.operation.apply(before)
        else:
            after = action.operators(values).reshape(-1, dim) @ before
        # By (state of the action's wires, state of the others, operator, vector).
        after = after.reshape(-1, dim, num_states // dim, num_vectors).transpose(1, 2, 0, 3)
        self.amplitudes = after.reshape(num_states, -1)
