"""A circuit that a plan runs, with all its rows of values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray

from ...results.variants import Insertion
from ..target.device import Device
from .channels import NoisyCircuit
from .gates import is_known
from .listing import Listing


@dataclass(frozen=True, eq=False)
class Outline:
    """A circuit, the resets that its draws may add, and the qubits that an Estimator reads."""

    circuit: QuantumCircuit
    device: Device | None
    insertions: Sequence[Insertion] = ()
    observed: tuple[int, ...] = ()

    @cached_property
    def listing(self) -> Listing:
        return Listing.read(self.circuit, self.device, self.insertions, self.observed)

    @cached_property
    def can_be_followed(self) -> bool:
        """False for control flow, for unusual gates, and for a delay that has a parameter."""
        ops = self.listing.ops
        if any(op.name == "delay" and op.params for op in ops):
            return False
        return all(map(is_known, {op.name for op in ops}))

    @cached_property
    def noisy(self) -> NoisyCircuit:
        return NoisyCircuit(self.listing, list(self.circuit.parameters), self._lifetimes)

    @property
    def _lifetimes(self) -> np.ndarray:
        """Those of the device, and then of the qubits that hold copies."""
        assert self.device is not None
        copies = np.full((self.circuit.num_clbits, 2), np.inf)
        return np.vstack([self.device.lifetimes, copies])


@dataclass(frozen=True, eq=False)
class Source:
    """Its rows are numbered from ``first_row``. Their ``values`` end with 0 or 1 for each reset."""

    outline: Outline
    first_row: int
    values: np.ndarray
    observables: ObservablesArray | None = None
    is_drawn: bool = False


def observed_qubits(observables: ObservablesArray | None) -> tuple[int, ...]:
    if observables is None:
        return ()
    array = observables.sparse_observables_array().ravel()
    return tuple(sorted({int(qubit) for own in array for qubit in np.asarray(own.indices)}))
