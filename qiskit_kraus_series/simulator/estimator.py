"""The default Estimator: exact through resets and noise, and as cheap as each light cone.

Aer's own saves every Pauli string of every observable on all qubits, takes no projector, and
follows random branches at a reset.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, EstimatorPub, PubResult
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from .. import limits
from ..circuit.dense import DILATIONS, STINESPRING
from ..results.rows import distinct_rows, positions_by_value
from ..systems.observables import Word, collect, in_paulis, moved, to_sparse, words_of
from .aer import run_aer, too_entangled
from .cones import MPS, Subcircuit, read_actions, split
from .narrowing import narrowed
from .trial import try_chain
from .values import Meter
from .work import OVERHEAD, PER_SECOND, Watch, check_work

_BATCH = 2**21
"""Numbers in the states, and gates in the circuits, that one call of Aer holds."""
_BATCH_WORK = 5 * PER_SECOND
"""Of the rows in one call of Aer, after which an interrupt can take effect."""
_SMALL_QUBITS = 6
"""Up to here, a circuit costs mostly overhead."""


class _Method(NamedTuple):
    """Aer's name for it, the work of one row, and that of the trial which comes first."""

    name: str
    work: float
    trial: float = 0.0


def estimate(pub: EstimatorPub, rng: np.random.Generator, watch: Watch) -> PubResult:
    """At a nonzero precision, noise of that size is added to the exact values."""
    observables, bindings = pub.observables.sparse_observables_array(), pub.parameter_values
    evs, precision = np.zeros(pub.shape), pub.precision or 0.0
    if evs.size:
        values = bindings.as_array(pub.circuit.parameters).reshape(bindings.size, -1)
        table = _expectations(pub.circuit, values, observables.ravel(), watch)
        rows = np.arange(bindings.size).reshape(bindings.shape)
        evs = table[rows, np.arange(observables.size).reshape(observables.shape)]
    evs = np.asarray(rng.normal(evs, precision) if precision else evs)
    data = DataBin(evs=evs, stds=np.full(pub.shape, precision), shape=pub.shape)
    return PubResult(
        data, {"target_precision": precision, "circuit_metadata": pub.circuit.metadata}
    )


def estimation_work(pub: EstimatorPub, patience: float) -> float:
    """An estimate from the cones of the latest time, whose trials may take work of ``patience``."""
    circuit, bindings = pub.circuit, pub.parameter_values
    # Writing out dilations takes as long as running them, and the size of their tables is limited.
    if circuit.num_qubits <= _SMALL_QUBITS or not pub.size or DILATIONS in circuit.count_ops():
        return bindings.size * (len(circuit) + 30) * OVERHEAD
    values = bindings.as_array(circuit.parameters).reshape(bindings.size, -1)
    columns = dict(zip(circuit.parameters, values.T))
    observables = pub.observables.sparse_observables_array().ravel()
    words = list(dict.fromkeys(word for each in observables for word, _ in words_of(each)))
    groups = _by_choice(circuit, columns, len(values))
    choices, _ = max(groups, key=lambda group: sum(group[0].values()))
    cones = [cone for cone, _, _ in _cones(circuit, choices, words) if cone.observed]
    total = 0.0
    for cone in cones:
        method = _choose(cone, columns, Watch(), patience / len(cones))
        operations = (action.operation for action in cone.actions if action.kraus is None)
        varies = any(operation.is_parameterized() for operation in operations)
        total += method.work * (len(values) if varies else len(groups))
        total += method.trial * len(groups)
    return total


def _expectations(
    circuit: QuantumCircuit, values: np.ndarray, observables: np.ndarray, watch: Watch
) -> np.ndarray:
    """By (row of parameter values, observable)."""
    numbers: dict[Word, int] = {}
    entries = [
        (coefficient.real, numbers.setdefault(word, len(numbers)), column)
        for column, observable in enumerate(observables)
        for word, coefficient in words_of(observable)
    ]
    coefficients, *places = zip(*entries)
    mixing = sparse.csr_array((coefficients, places), shape=(len(numbers), len(observables)))
    columns, table = (
        dict(zip(circuit.parameters, values.T)),
        np.zeros((len(values), len(observables))),
    )
    groups = _by_choice(circuit, columns, len(values))
    for choices, rows in groups:
        bound = {parameter: column[rows] for parameter, column in columns.items()}
        for cone, own, words in _cones(circuit, choices, list(numbers)):
            touched = np.unique(mixing[own].indices)
            for part, found in _simulate(cone, words, bound, watch, len(groups)):
                table[np.ix_(rows[part], touched)] += found @ mixing[own][:, touched]
    return table


def _by_choice(
    circuit: QuantumCircuit, columns: dict[Any, np.ndarray], num_rows: int
) -> list[tuple[dict[Any, float], np.ndarray]]:
    """The values of the parameters that choose among channels, with the rows that have them."""
    choosing = [item.operation.params[-1] for item in circuit.get_instructions(STINESPRING)]
    choices = np.array([columns[parameter] for parameter in choosing]).reshape(-1, num_rows).T
    groups = positions_by_value(distinct_rows(choices)[1]).values()
    return [(dict(zip(choosing, choices[rows[0]])), rows) for rows in groups]


def _cones(
    circuit: QuantumCircuit, choices: dict[Any, float], words: list[Word]
) -> Iterator[tuple[Subcircuit, list[int], list[Word]]]:
    """Each cone, with the numbers of the words that it serves, and those words on its wires."""
    actions, outputs = read_actions(circuit, choices)
    words = [tuple((outputs[qubit], letter) for qubit, letter in word) for word in words]
    by_support: dict[tuple[int, ...], list[int]] = {}
    for number, word in enumerate(words):
        by_support.setdefault(tuple(wire for wire, _ in word), []).append(number)
    members = list(by_support.values())
    for cone in split(actions, list(by_support), circuit.num_qubits):
        own = [number for member in cone.members for number in members[member]]
        served = [words[number] for number in own]
        if min(cone.sizes.values()) > 4**_SMALL_QUBITS:
            cone = narrowed(cone, served)
        yield cone, own, served


def _choose(
    cone: Subcircuit, columns: dict[Any, np.ndarray], watch: Watch, patience: float
) -> _Method:
    name, *others = sorted(cone.sizes, key=cone.sizes.__getitem__)
    if name == MPS:
        rival = cone.work(others[0]) if others else np.inf
        bound = cone.entanglement
        rows = max(map(len, columns.values()), default=1)
        work = try_chain(
            cone.pure()[0], columns, watch, bound=bound, rival=rival, patience=patience, runs=rows
        )
        if work is not None:
            return _Method(MPS, work, work if 2**bound > limits.BOND else 0.0)
        if not others:
            raise too_entangled(cone.pure_width)
        name = others[0]
    if cone.sizes[name] > max(2**limits.STATEVECTOR_QUBITS, 4**limits.NOISY_QUBITS):
        raise too_entangled(cone.pure_width)
    return _Method(name, cone.work(name))


def _simulate(
    cone: Subcircuit,
    words: list[Word],
    columns: dict[Any, np.ndarray],
    watch: Watch,
    num_groups: int,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Values by (row, word), for one batch of rows after the other."""
    from qiskit_aer.library import SaveDensityMatrix, SaveExpectationValue, SaveStatevector

    if not cone.observed:
        yield slice(None), np.ones((1, len(words)))
        return
    method, work, _ = _choose(cone, columns, watch, np.inf)
    wide, mixed = method == MPS, method == "density_matrix"
    circuit, qubits = cone.mixed() if mixed else cone.pure()
    if wide:
        qubit_of = dict(zip(cone.observed, qubits))
        for number, word in enumerate(words):
            local = moved(collect(in_paulis(word)), {wire: k for k, (wire, _) in enumerate(word)})
            operator = SparsePauliOp.from_sparse_observable(to_sparse(local, len(word) or 1))
            where = [qubit_of[wire] for wire, _ in word] or [0]
            circuit.append(SaveExpectationValue(operator, label=str(number)), where)
    elif mixed:
        circuit.append(SaveDensityMatrix(len(qubits), label="state"), qubits)
    else:
        circuit.append(SaveStatevector(circuit.num_qubits, label="state"), circuit.qubits)
    meter = None if wide else Meter(words, {wire: k for k, wire in enumerate(cone.observed)})
    size = (
        8 * len(circuit)
        + len(words)
        + (0 if wide else int(cone.sizes[method]) + 4 ** min(len(qubits), 7))
    )
    binds = {parameter: columns[parameter] for parameter in circuit.parameters}
    step = max(min(_BATCH // size, int(_BATCH_WORK / work)), 1)
    num_rows = max(map(len, binds.values()), default=1)
    if not wide:
        # The estimate may have counted on a matrix product state that has failed since.
        check_work(work * num_rows * num_groups)
    for start in range(0, num_rows, step):
        rows = slice(start, start + step) if binds else slice(None)
        with watch.doing(work * min(step, num_rows - start)):
            saved = run_aer(circuit, {p: column[rows] for p, column in binds.items()}, method)
        if meter is None:
            yield rows, np.array([[data[str(n)] for n in range(len(words))] for data in saved])
        else:
            states = np.array([data["state"].data for data in saved])
            yield rows, meter.mixed(states) if mixed else meter.pure(states, qubits)
