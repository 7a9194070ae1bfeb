"""Reading a PUB's observables at any scale, as sums of Pauli strings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from ..exceptions import InputError
from ..systems.forms import PauliSum
from ..systems.reading import read_pauli_sum


def coerce_scaled(observables: Any) -> tuple[ObservablesArray, np.ndarray]:
    """The observables divided by their largest coefficients, and those.

    Qiskit drops coefficients below 1e-8, which is all of an energy in joules.
    """
    scales: list[float] = []

    def rescale(value: Any) -> Any:
        if isinstance(value, ObservablesArray):
            value = value.sparse_observables_array()
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, (list, tuple, PauliList)):
            return [rescale(item) for item in value]
        sizes: Any = 1.0
        if isinstance(value, (SparsePauliOp, SparseObservable)):
            sizes = value.coeffs
        elif isinstance(value, Mapping):
            sizes = list(value.values())
        elif not isinstance(value, (str, Pauli)):
            raise TypeError(
                f"observables holds a {type(value).__name__}; a PUB takes labels, Pauli, "
                "SparsePauliOp or SparseObservable. Convert a matrix with system.observable()."
            )
        scale = float(np.abs(np.array(sizes, dtype=complex)).max(initial=0.0))
        if not np.isfinite(scale):
            raise InputError("observables holds NaN or infinity; every coefficient must be finite.")
        scales.append(scale)
        if scale in (0, 1):
            return value
        if isinstance(value, Mapping):
            return {label: coefficient / scale for label, coefficient in value.items()}
        return value * (1 / scale)

    array = ObservablesArray.coerce(rescale(observables))
    return array, np.reshape(scales, array.shape)


def as_pauli_sums(array: ObservablesArray, scales: np.ndarray) -> tuple[list[PauliSum], np.ndarray]:
    """The distinct observables at their own scale, and which one stands at each place."""
    numbers: dict[Any, int] = defaultdict(lambda: len(numbers))
    sums, places = {}, []
    for observable, scale in zip(array.sparse_observables_array().ravel(), scales.ravel()):
        pauli_sum = read_pauli_sum(observable, "observables").scaled(scale)
        places.append(numbers[pauli_sum.content()])
        sums[places[-1]] = pauli_sum
    return list(sums.values()), np.array(places, dtype=int).reshape(array.shape)


def commuting_groups(strings: list[dict[int, str]]) -> tuple[list[dict[int, str]], list[int]]:
    """Measurement bases that cover the strings qubit by qubit, and the basis of each string.

    Qiskit's grouping builds a graph over all pairs of dense strings, quadratic in the qubits.
    """
    bases: list[dict[int, str]] = []
    homes = [0] * len(strings)
    for index in sorted(range(len(strings)), key=lambda index: -len(strings[index])):
        letters = strings[index].items()
        fitting = (
            n for n, basis in enumerate(bases) if all(basis.get(q, p) == p for q, p in letters)
        )
        homes[index] = next(fitting, len(bases))
        if homes[index] == len(bases):
            bases.append({})
        bases[homes[index]].update(letters)
    return bases, homes
