"""The light cone of some wires, and what it costs by each exact simulation method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from ... import limits
from ...device.target.default import SMALL_DENSITY_QUBITS
from .actions import Action, wires_of
from .aer import DENSITY_MATRIX, MPS, STATEVECTOR, purified, superop
from .layouts import WireLayout, bond_bits, mixed_layout, pure_layout
from .mixtures import MIXTURE, MixtureCost, mixture_cost, without_filters
from .work import OVERHEAD, density_work, run_overhead, statevector_work, transfer_work

SMALL_STATEVECTOR_QUBITS = 8
"""Up to this width, the run of a statevector costs mostly overhead."""
LARGEST_STATE = max(2**limits.STATEVECTOR_QUBITS, 4**limits.NOISY_QUBITS)
"""The most numbers in the state of an exact method."""
_LARGEST_DILATION = 2**9
"""The most rows of a Stinespring unitary. A larger channel never runs on Aer as a pure state."""
_LARGEST_MIXTURE = 2**22
"""The most amplitudes (64 MB) of a mixture that runs in place of one of Aer's methods."""


@dataclass(frozen=True, eq=False)
class Subcircuit:
    """The actions that the ``observed`` wires depend on.

    Wires from ``num_qubits`` on stand for qubits after a reset.
    """

    actions: list[Action]
    observed: list[int]
    num_qubits: int

    @cached_property
    def _mixed_layout(self) -> WireLayout:
        return mixed_layout(self.actions, self.observed)

    @cached_property
    def _pure_layout(self) -> WireLayout:
        return pure_layout(self.actions, self.observed, self.num_qubits)

    @cached_property
    def pure_width(self) -> int:
        """The number of qubits in a statevector, with the ancillas of all channels."""
        wires = wires_of(self.actions).union(self.observed)
        return len(wires) + sum(action.num_ancillas for action in self.actions)

    @cached_property
    def bond_bits(self) -> int:
        """A bound on log₂ of the largest bond dimension of a matrix product state."""
        return bond_bits(self._pure_layout)

    @cached_property
    def filter_wires(self) -> set[int]:
        """The filter wires of the ``dilations`` instructions that are not yet plain channels."""
        return {action.filter_wire for action in self.actions if action.filter_wire is not None}

    def postselecting(self, wires: Collection[int]) -> Subcircuit:
        """Return the subcircuit to run for observables that all project these wires on 0.

        Filters stay implicit only if a mixture of state vectors can follow their outcome 0 alone.
        """
        if not self.filter_wires:
            return self
        uses = Counter(wire for action in self.actions for wire in action.wires)
        is_postselected = all(wire in wires and uses[wire] == 1 for wire in self.filter_wires)
        if is_postselected and self._fits_mixture(LARGEST_STATE):
            return self
        return replace(self, actions=[action.with_explicit_filter() for action in self.actions])

    def _fits_mixture(self, max_size: float) -> bool:
        has_matrices = all(a.is_channel or isinstance(a.operation, Gate) for a in self.actions)
        return has_matrices and self._mixture_cost.size <= max_size

    @cached_property
    def _mixture_cost(self) -> MixtureCost:
        return mixture_cost(*without_filters(self.actions, self.observed))

    @cached_property
    def size_by_method(self) -> dict[str, float]:
        """For each method that may serve, about how many numbers one gate works through."""
        if self.filter_wires:
            return {MIXTURE: self._mixture_cost.size}
        if self.pure_width <= SMALL_STATEVECTOR_QUBITS:
            return {STATEVECTOR: 2.0**self.pure_width}
        mixed_width = self._mixed_layout.width
        if any(_dilation_size(action) > _LARGEST_DILATION for action in self.actions):
            return {DENSITY_MATRIX: 4.0**mixed_width}
        # The bound on the bonds is often loose, so a large one is still tried before a refusal.
        sizes = {MPS: OVERHEAD + 8.0 ** min(self.bond_bits + 1, 7)}
        if self.pure_width <= limits.STATEVECTOR_QUBITS:
            sizes[STATEVECTOR] = 2.0**self.pure_width
        if mixed_width <= limits.NOISY_QUBITS:
            sizes[DENSITY_MATRIX] = 4.0**mixed_width
        return sizes

    def is_quicker_as_mixture(self, rival: str) -> bool:
        """Whether a mixture of state vectors fits, and is less work than Aer's method ``rival``."""
        return (
            any(action.is_channel for action in self.actions)
            and self._fits_mixture(_LARGEST_MIXTURE)
            and self.work(MIXTURE) < self.work(rival)
        )

    @property
    def is_small(self) -> bool:
        """Whether a run costs mostly overhead, so that nothing is gained by cutting it down."""
        return min(self.size_by_method.values()) <= 4**SMALL_DENSITY_QUBITS

    @property
    def has_small_actions(self) -> bool:
        """Whether every action is narrow enough for a Pauli transfer matrix."""
        return all(len(action.wires) <= limits.STEP_QUBITS for action in self.actions)

    @property
    def suits_transfers(self) -> bool:
        """Whether Pauli transfer matrices are quicker than Aer's density matrix."""
        return self.has_small_actions and self._mixed_layout.width > SMALL_DENSITY_QUBITS

    @property
    def least_work(self) -> float:
        """The rough work of one run by the best method, good only to compare subcircuits."""
        smallest = min(self.size_by_method.values())
        return run_overhead(len(self.actions)) * (1 + smallest / OVERHEAD)

    def work(self, method: str) -> float:
        """Return the work of one run as a statevector, a density matrix or a mixture."""
        if method == MIXTURE:
            return self._mixture_cost.work
        total = run_overhead(len(self.actions))
        if method == DENSITY_MATRIX and self.suits_transfers:
            # Actions on one wire join the others.
            layout = self._mixed_layout
            sizes = (len(action.wires) for action in layout.actions if len(action.wires) > 1)
            total += sum(transfer_work(layout.width, size) for size in sizes)
        elif method == DENSITY_MATRIX:
            layout = self._mixed_layout
            for action in layout.actions:
                total += density_work(layout.width, len(action.wires), action.kraus is not None)
        else:
            for action in self.actions:
                total += statevector_work(self.pure_width, _matrix_qubits(action))
        return total

    def circuit(self, method: str) -> tuple[QuantumCircuit, list[int]]:
        """Return the circuit for one of Aer's methods, and its observed qubits."""
        if method == DENSITY_MATRIX:
            return self._mixed_layout.circuit(superop), self._mixed_layout.observed_qubits
        return self._pure_layout.circuit(purified), self._pure_layout.observed_qubits


def _dilation_size(action: Action) -> int:
    """Return about the number of rows of a channel's Stinespring unitary, or 0 for a gate."""
    if action.kraus is None:
        return 0
    num_operators, dim, _ = action.kraus.shape
    return num_operators * dim


def _matrix_qubits(action: Action) -> int:
    """Return the number of qubits of the matrix by which Aer multiplies a statevector."""
    if action.kraus is not None or action.name == "unitary":
        return len(action.wires) + action.num_ancillas
    # Aer has a kernel for each standard gate.
    return 1
