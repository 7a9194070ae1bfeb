"""Two-time correlations, from one more qubit that controls the earlier operator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import block_diag

from .circuit.diagonal_gates import DiagonalContractionGate
from .circuit.evolution import (
    LindbladEvolution,
    check_direction,
    check_samples_have_times,
    check_span,
)
from .exceptions import InputError
from .execution.job import result_of
from .planning.metadata import merge_metadata
from .problem import Problem
from .simulation import Experiment, read_bound, read_grid, wrapped
from .synthesis.evolution import KrausSeriesEvolution
from .systems.forms import Entries, PauliSum
from .systems.numbers import read_times
from .systems.observables import Word, collect, in_paulis, moved, read_measured, to_sparse
from .systems.system import LindbladSystem
from .trajectory import Trajectory

_DILATED_QUBITS = 7
"""An operator on more qubits than this is applied one Pauli string at a time."""


def correlation(
    system: LindbladSystem,
    state: Any,
    times: Any,
    a: Any,
    b: Any,
    *,
    wait: float = 0.0,
    synthesis: KrausSeriesEvolution | None = None,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = None,
    precision: float | None = None,
    dry_run: bool = False,
) -> Any:
    r"""The correlation :math:`\langle a(w + \tau)\, b(w)\rangle`, as one complex row.

    Args:
        system: The equation.
        state: The state at time 0, in any form that :func:`.simulate` takes.
        times: The delays :math:`\tau`, none negative.
        a: The later operator, in any form that :class:`.LindbladSystem` takes.
        b: The earlier one.
        wait: The time :math:`w` at which ``b`` acts; ``np.inf`` for the steady state.
        synthesis: As for :func:`.simulate`.
        estimator: As for :func:`.simulate`.
        precision: The standard error for operators of norm 1.
        dry_run: If true, nothing is sent, and the :class:`.KrausSeriesPlan` is returned.
    """
    system, times, waiting = read_bound(system), read_grid(times), read_times(wait, "wait")
    if waiting.ndim or min(times.min(), waiting) < 0:
        raise InputError("wait must be one time, and neither it nor times may be negative.")
    check_direction(system, max(times.max(), float(waiting)))
    check_samples_have_times(system)
    check_span(system, 0.0, waiting + times)
    later, earlier = (read_measured(op, system.dims, name) for op, name in ((a, "a"), (b, "b")))
    form = earlier if isinstance(earlier, Entries) else PauliSum(system.num_qubits, {})
    estimator = wrapped(estimator)
    request = estimator._request(precision, 0.0, times.max() + float(waiting))
    problem = Problem.read(system, state, synthesis, request, also=[form])
    later, earlier = problem.observable(later, "a"), problem.observable(earlier, "b")
    evolving, size = problem.system_for([later], [earlier]), problem.system.num_qubits
    control, wait = problem.circuit.num_qubits, float(waiting)
    settling = problem.for_limit(evolving, [later], after=earlier) if np.isinf(wait) else evolving
    if np.isinf(times).any():
        evolving = problem.for_limit(evolving, [later], before=earlier)
    experiments = []
    for kick, qubits, factor in _kicks(earlier):
        circuit, spare = problem.circuit.copy(), kick.num_qubits - len(qubits)
        circuit.add_register(QuantumRegister(spare, "correlation"))
        if wait:
            circuit.append(LindbladEvolution(settling, wait, synthesis=synthesis), range(size))
        circuit.h(control)
        circuit.compose(kick, [*qubits, *range(control, control + spare)], inplace=True)
        start = wait if np.isfinite(wait) else 0.0
        circuit.append(
            LindbladEvolution(evolving, Parameter("t"), start=start, synthesis=synthesis),
            range(size),
        )
        # X + iY picks the half of the state in which b stands on the left alone.
        tail = ((control + 1, "0"),)[: spare - 1]
        operator = collect(
            ((*word, (control, letter), *tail), factor * phase * coefficient)
            for word, coefficient in later.items()
            for letter, phase in (("X", 1 + 0j), ("Y", 1j))
        )
        experiments.append(Experiment(circuit, [operator], times[:, None]))
    pubs = [experiment.pub for experiment in experiments]
    if dry_run:
        return estimator._plan_of_run(pubs, precision)
    evs, variances = np.zeros((1, len(times)), complex), np.zeros((1, len(times)))
    metadata: dict[str, Any] = {}
    for experiment, result in zip(experiments, result_of(estimator.run(pubs, precision=precision))):
        (values, squares), own = experiment.read(result), result.metadata
        evs, variances = evs + values, (np.sqrt(variances) + np.sqrt(squares)) ** 2
        merge_metadata(
            metadata,
            own | {name: own[name] + metadata.get(name, 0) for name in ("shots", "num_circuits")},
        )
    return Trajectory(times, evs, np.sqrt(variances), None, ("correlation",), metadata)


def _kicks(operator: dict[Word, complex]) -> Iterator[tuple[QuantumCircuit, list[int], complex]]:
    """Parts of the operator: a circuit on some qubits, the control and any filter; and a factor."""
    qubits = sorted({qubit for word in operator for qubit, _ in word})
    single = len(operator) == 1 and len(in_paulis(next(iter(operator)))) == 1
    if not qubits or single or len(qubits) > _DILATED_QUBITS:
        paulis = collect((new, c * w) for word, c in operator.items() for new, w in in_paulis(word))
        for word, coefficient in paulis.items() or [((), 0j)]:
            circuit = QuantumCircuit(len(word) + 1)
            for k, (_, letter) in enumerate(word):
                getattr(circuit, "c" + letter.lower())(len(word), k)
            yield circuit, [qubit for qubit, _ in word], coefficient
        return
    size = len(qubits)
    local = to_sparse(moved(operator, dict(zip(qubits, range(size)))), size)
    left, values, right = np.linalg.svd(SparsePauliOp.from_sparse_observable(local).to_matrix())
    circuit = QuantumCircuit(size + 2)
    circuit.unitary(right, range(size))
    circuit.append(
        DiagonalContractionGate([*[1] * len(values), *values / values[0]]), circuit.qubits
    )
    circuit.unitary(block_diag(right.conj().T, left), range(size + 1))
    yield circuit, qubits, values[0]
