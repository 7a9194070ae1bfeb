"""The default Estimator: exact through resets and noise, and as cheap as each light cone.

Aer's own saves every Pauli string of every observable on all qubits, takes no projector, and
follows random branches at a reset.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, EstimatorPub, PubResult
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from .. import limits
from ..circuit.dense import STINESPRING
from ..results.rows import distinct_rows, positions_by_value
from ..systems.observables import Word, collect, in_paulis, moved, to_sparse, words_of
from .aer import bonds_fit, run_aer, too_entangled
from .cones import MPS, Action, Cone, read_actions, split
from .values import Meter

_BATCH = 2**21
"""Numbers in the states, and gates in the circuits, that one call of Aer holds."""


def estimate(pub: EstimatorPub, rng: np.random.Generator) -> PubResult:
    """At a nonzero precision, noise of that size is added to the exact values."""
    observables, bindings = pub.observables.sparse_observables_array(), pub.parameter_values
    evs, precision = np.zeros(pub.shape), pub.precision or 0.0
    if evs.size:
        values = bindings.as_array(pub.circuit.parameters).reshape(bindings.size, -1)
        table = _expectations(pub.circuit, values, observables.ravel())
        rows = np.arange(bindings.size).reshape(bindings.shape)
        evs = table[rows, np.arange(observables.size).reshape(observables.shape)]
    evs = np.asarray(rng.normal(evs, precision) if precision else evs)
    data = DataBin(evs=evs, stds=np.full(pub.shape, precision), shape=pub.shape)
    return PubResult(
        data, {"target_precision": precision, "circuit_metadata": pub.circuit.metadata}
    )


def _expectations(
    circuit: QuantumCircuit, values: np.ndarray, observables: np.ndarray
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
    choosing = [item.operation.params[-1] for item in circuit.get_instructions(STINESPRING)]
    choices = np.array([columns[parameter] for parameter in choosing]).reshape(-1, len(values)).T
    for rows in positions_by_value(distinct_rows(choices)[1]).values():
        actions, outputs = read_actions(circuit, dict(zip(choosing, choices[rows[0]])))
        words = [tuple((outputs[qubit], letter) for qubit, letter in word) for word in numbers]
        bound = {parameter: column[rows] for parameter, column in columns.items()}
        for own, part, found in _by_cone(actions, words, bound, circuit.num_qubits):
            touched = np.unique(mixing[own].indices)
            table[np.ix_(rows[part], touched)] += found @ mixing[own][:, touched]
    return table


def _by_cone(
    actions: list[Action], words: list[Word], columns: dict[Any, np.ndarray], num_qubits: int
) -> Iterator[tuple[list[int], slice, np.ndarray]]:
    """The numbers of some words, some rows, and the values by (row, word)."""
    by_support: dict[tuple[int, ...], list[int]] = {}
    for number, word in enumerate(words):
        by_support.setdefault(tuple(wire for wire, _ in word), []).append(number)
    members = list(by_support.values())
    for cone in split(actions, list(by_support), num_qubits):
        own = [number for member in cone.members for number in members[member]]
        for rows, found in _simulate(cone, [words[n] for n in own], columns):
            yield own, rows, found


def _simulate(
    cone: Cone, words: list[Word], columns: dict[Any, np.ndarray]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Values by (row, word), for one batch of rows after the other."""
    from qiskit_aer.library import SaveDensityMatrix, SaveExpectationValue, SaveStatevector

    if not cone.observed:
        yield slice(None), np.ones((1, len(words)))
        return
    method, *others = sorted(cone.sizes, key=cone.sizes.__getitem__)
    if method == MPS and not bonds_fit(cone.pure()[0], columns, cone.entanglement):
        if not others:
            raise too_entangled(cone.pure_width)
        method = others[0]
    if cone.sizes[method] > max(2**limits.STATEVECTOR_QUBITS, 4**limits.NOISY_QUBITS):
        raise too_entangled(cone.pure_width)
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
    step = max(_BATCH // size, 1)
    for start in range(0, max(map(len, binds.values()), default=1), step):
        rows = slice(start, start + step) if binds else slice(None)
        saved = run_aer(circuit, {p: column[rows] for p, column in binds.items()}, method)
        if meter is None:
            yield rows, np.array([[data[str(n)] for n in range(len(words))] for data in saved])
        else:
            states = np.array([data["state"].data for data in saved])
            yield rows, meter.mixed(states) if mixed else meter.pure(states, qubits)
