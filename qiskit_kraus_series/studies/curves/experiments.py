"""A circuit, the operators to measure and the times to run, as one PUB; and reading its result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PubResult
from qiskit.quantum_info import SparseObservable

from ...model.observables import to_sparse
from ...planning.pubs.observables import InProjectors
from ...planning.pubs.weighing import WeightedPub
from .entries import Operator
from .interpolation import Interpolation


class Measured(NamedTuple):
    """The outcome of an experiment.

    Attributes:
        evs: The expectation values, by (operator, time).
        variances: Their variances.
        metadata: The metadata of the run.
        rounding: The error that a known value showed in the same run, for operators of norm 1.
    """

    evs: np.ndarray
    variances: np.ndarray
    metadata: dict[str, Any]
    rounding: float = 0.0


class _HermitianParts(NamedTuple):
    """The Hermitian parts of the operators, each with its operator's number and its factor."""

    observables: list[SparseObservable]
    owners: list[int]
    factors: np.ndarray


@dataclass(frozen=True, eq=False)
class Experiment:
    """A circuit whose parameters are times, and the operators that are measured after it.

    Attributes:
        circuit: The circuit.
        operators: The operators, which need not be Hermitian.
        curve: The values of the parameters to run, and the weights that give the other times.
        keeps_projectors: Whether the operators' projectors are measured whole, and not as sums of
            Pauli strings that would cancel.
    """

    circuit: QuantumCircuit
    operators: list[Operator]
    curve: Interpolation
    keeps_projectors: bool = False

    @property
    def pub(self) -> Any:
        """The PUB for the Estimator, with the weights of the interpolation if there are any."""
        observables = [
            [InProjectors(part) if self.keeps_projectors else part]
            for part in self._parts.observables
        ]
        pub = self.circuit, observables, self._values
        if self.curve.weights is None:
            return pub
        return WeightedPub(pub, self.curve.weights, self.curve.errors, self.curve.unit)

    def read(self, result: PubResult) -> Measured:
        """Return the operators' values from the result of :attr:`pub`."""
        _, owners, factors = self._parts
        evs = np.zeros((len(self.operators), result.data.shape[-1]), dtype=factors.dtype)
        variances = np.zeros(evs.shape)
        np.add.at(evs, owners, factors[:, None] * result.data.evs)
        np.add.at(variances, owners, np.abs(factors[:, None] * result.data.stds) ** 2)
        times_run = len(np.unique(self._values, axis=0))
        return Measured(evs, variances, result.metadata | {"times_run": times_run})

    @property
    def _values(self) -> np.ndarray:
        return self.curve.nodes.reshape(len(self.curve.nodes), -1)

    @cached_property
    def _parts(self) -> _HermitianParts:
        parts, owners, factors, width = [], [], [], self.circuit.num_qubits
        for number, operator in enumerate(self.operators):
            real = {word: c.real for word, c in operator.items() if abs(c.real) > 1e-14 * abs(c)}
            floor = 1e-14 * max((abs(c) for word, c in operator.items() if word), default=0)
            imaginary = {
                word: c.imag
                for word, c in operator.items()
                if abs(c.imag) > max(floor, 1e-14 * abs(c))
            }
            for factor, part in ((1.0, real), (1j, imaginary)):
                if part or (factor == 1 and not imaginary):
                    # Qiskit takes no zero observable, so that is the identity times zero.
                    parts.append(
                        to_sparse(part, width) if part else SparseObservable.identity(width)
                    )
                    owners.append(number)
                    factors.append(factor if part else 0.0)
        return _HermitianParts(parts, owners, np.array(factors))


def total_of(terms: list[Measured]) -> Measured:
    """Return the sum of several experiments. Standard errors add, since they may be correlated."""
    metadata = dict(terms[0].metadata)
    for name in metadata:
        if name in ("shots", "num_circuits"):
            metadata[name] = sum(term.metadata[name] for term in terms)
        elif name.endswith("_error"):
            metadata[name] = max(term.metadata.get(name, 0.0) for term in terms)
    stds = np.sum([np.sqrt(term.variances) for term in terms], axis=0)
    return Measured(np.sum([term.evs for term in terms], axis=0), stds**2, metadata)
