"""A circuit that a plan runs, with all its rows of values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray

from ..results.variants import Insertion
from ..target.device import Device
from .channels import NoisyCircuit
from .gates import is_known
from .listing import BRANCH, Listing
from .schedule import mean_waits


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
        """False for control flow and for unusual gates."""
        return all(map(is_known, {op.name for op in self.listing.ops}))

    @cached_property
    def noisy(self) -> NoisyCircuit:
        return NoisyCircuit(self.listing, list(self.circuit.parameters), self._lifetimes)

    def chances_of_error(self, readings: list[set[int]]) -> list[float]:
        """For each set of qubits, that of any error in its light cone, if every reset is drawn."""
        ops, rates = self.listing.ops, 0.5 / self._lifetimes.min(axis=1)
        waits = mean_waits(self.listing, np.ones((1, len(self.insertions))))
        # By (qubit, reading). A branch may depend on any earlier measurement.
        in_cone = np.zeros((len(rates), len(readings)), dtype=bool)
        for number, qubits in enumerate(readings):
            in_cone[list(qubits), number] = True
        has_branched, errors = np.zeros(len(readings), dtype=bool), np.zeros(len(readings))
        for position, op in reversed(list(enumerate(ops))):
            for qubit in op.qubits:
                idle = op.seconds if op.name == "delay" else waits.get((position, qubit), 0.0)
                errors += in_cone[qubit] * idle * rates[qubit]
            if op.name == "barrier":
                continue
            matters = in_cone[list(op.qubits)].any(axis=0)
            if op.name == BRANCH:
                has_branched |= matters
            elif op.name.startswith("measure"):
                matters |= has_branched
            in_cone[list(op.qubits)] = matters
            errors += matters * op.error
        return (-np.expm1(-errors)).tolist()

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
