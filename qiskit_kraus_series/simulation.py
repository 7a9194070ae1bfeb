"""One call from a system and a state to a trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparseObservable

from .circuit.evolution import LindbladEvolution
from .circuit.state_preparation import initial_circuit
from .exceptions import InputError
from .execution.job import result_of
from .primitives.estimator import KrausSeriesEstimator
from .synthesis.evolution import KrausSeriesEvolution
from .systems.numbers import read_reals
from .systems.observables import Word, as_words, from_sparse, read_measured, to_sparse
from .systems.reading import as_operator_list
from .systems.system import LindbladSystem, read_system
from .tomography import density_matrices, tomography_basis
from .trajectory import Trajectory


def simulate(
    system: LindbladSystem,
    state: Any,
    times: Any,
    observables: Any = None,
    *,
    synthesis: KrausSeriesEvolution | None = None,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = None,
    precision: float | None = None,
) -> Trajectory:
    """Evolve a state from time 0, and measure it at the given times.

    Args:
        system: The equation.
        state: A ket, a density matrix (purified on extra qubits), a label such as ``"0+"``, or a
            circuit.
        times: One time, or several in any order.
        observables: Operators in any form that :class:`.LindbladSystem` takes, Hermitian or not:
            one, a list, or a dictionary by name. Without any, states are found by tomography.
        synthesis: How the evolution becomes circuits.
        estimator: A :class:`.KrausSeriesEstimator`, or a V2 primitive for one to wrap.
        precision: The standard error for an observable of norm 1.
    """
    system = read_system(system)
    times = np.atleast_1d(read_reals(times, "times", signed=True))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times must be one time or a list of them, but has shape {times.shape}.")
    labels, operators = _read_observables(system, observables)
    if not operators:
        operators = [
            from_sparse(SparseObservable(pauli)) for pauli in tomography_basis(system.num_qubits)
        ]
    circuit, time = initial_circuit(state, system.dims), Parameter("t")
    circuit.append(LindbladEvolution(system, time, synthesis=synthesis), range(system.num_qubits))
    if not isinstance(estimator, KrausSeriesEstimator):
        estimator = KrausSeriesEstimator(estimator)

    parts, owners, factors = _hermitian_parts(operators, circuit.num_qubits)
    pub = circuit, [[part] for part in parts], times[:, None]
    (result,) = result_of(estimator.run([pub], precision=precision))
    evs = np.zeros((len(operators), len(times)), dtype=factors.dtype)
    variances = np.zeros(evs.shape)
    np.add.at(evs, owners, factors[:, None] * result.data.evs)
    np.add.at(variances, owners, np.abs(factors[:, None] * result.data.stds) ** 2)
    if labels:
        return Trajectory(times, evs, np.sqrt(variances), None, labels, result.metadata)
    noisy = bool(variances.any() or result.metadata["shots"])
    states = density_matrices(evs, system.dims, noisy)
    return Trajectory(times, evs[:0], variances[:0], states, (), result.metadata)


def _read_observables(
    system: LindbladSystem, observables: Any
) -> tuple[tuple[str, ...], list[dict[Word, complex]]]:
    named = isinstance(observables, Mapping)
    items = list(observables.items() if named else enumerate(as_operator_list(observables)))
    labels = [
        str(key) if named else op if isinstance(op, str) else f"observable {key}"
        for key, op in items
    ]
    names = [f"observables[{key!r}]" for key, _ in items]
    return tuple(labels), [
        as_words(read_measured(op, system.dims, name), name) for (_, op), name in zip(items, names)
    ]


def _hermitian_parts(
    operators: list[dict[Word, complex]], width: int
) -> tuple[list[SparseObservable], list[int], np.ndarray]:
    """Observables on ``width`` qubits, the operator that each is part of, and its factor there."""
    parts, owners, factors = [], [], []
    for number, operator in enumerate(operators):
        real = {word: c.real for word, c in operator.items() if abs(c.real) > 1e-14 * abs(c)}
        floor = 1e-14 * max((abs(c) for word, c in operator.items() if word), default=0)
        imaginary = {
            word: c.imag for word, c in operator.items() if abs(c.imag) > max(floor, 1e-14 * abs(c))
        }
        for factor, part in ((1.0, real), (1j, imaginary)):
            if part or (factor == 1 and not imaginary):
                # Qiskit takes no zero observable, so that is the identity times zero.
                parts.append(to_sparse(part, width) if part else SparseObservable.identity(width))
                owners.append(number)
                factors.append(factor if part else 0.0)
    return parts, owners, np.array(factors)
