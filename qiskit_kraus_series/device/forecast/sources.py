"""The transpiled circuits of a plan and their rows of parameter values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray

from ...results.variants import Insertion
from ..target.device import Device
from .channels import NoisyCircuit, is_known
from .schedule import Listing


@dataclass(frozen=True, eq=False)
class Outline:
    """A transpiled circuit, the resets that sampled jumps may add, and an Estimator's qubits."""

    circuit: QuantumCircuit
    device: Device | None
    insertions: Sequence[Insertion] = ()
    observed: tuple[int, ...] = ()

    @cached_property
    def listing(self) -> Listing:
        """The circuit's instructions, with their durations and errors."""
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
        """The circuit as channels without and with noise."""
        return NoisyCircuit(self.listing, list(self.circuit.parameters), self._lifetimes)

    @property
    def _lifetimes(self) -> np.ndarray:
        """T1 and T2 of the device's qubits, and then of the perfect ones that hold copies."""
        assert self.device is not None
        copies = np.full((self.circuit.num_clbits, 2), np.inf)
        return np.vstack([self.device.lifetimes, copies])


@dataclass(frozen=True, eq=False)
class Source:
    """An outline with the rows at which it runs.

    Attributes:
        outline: The circuit.
        first_row: The number of its first row among all those of the plan.
        values: By row, the parameters' values and then 0 or 1 for each optional reset.
        observables: What an Estimator reads, or ``None`` for a Sampler.
        is_drawn: Whether the rows are samples of jumps.
    """

    outline: Outline
    first_row: int
    values: np.ndarray
    observables: ObservablesArray | None = None
    is_drawn: bool = False


def observed_qubits(observables: ObservablesArray | None) -> tuple[int, ...]:
    """Return the qubits on which any of the observables acts, in rising order."""
    if observables is None:
        return ()
    array = observables.sparse_observables_array().ravel()
    return tuple(sorted({int(qubit) for own in array for qubit in np.asarray(own.indices)}))
