"""The default Estimator, which is exact through resets and noise and runs only light cones.

Aer's own Estimator saves every Pauli string of every observable on all qubits, takes no projector,
and follows random branches at a reset. Here a light cone is truncated only if no exact method can
hold it.

A "row" is one set of values for the circuit's parameters. A "word" is a tensor product of Pauli
matrices and projectors, and each observable is a sum of words.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import DataBin, EstimatorPub, PubResult
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from ... import limits
from ...circuit.dense import CHANNELS, DILATIONS, STINESPRING, Channels
from ...device.target.default import SMALL_DENSITY_QUBITS
from ...model.observables import Word, collect, in_paulis, moved, to_sparse, words_of
from ...results.records import values_of_pub
from ...results.rows import BATCH_NUMBERS, distinct_rows, positions_by_value
from .actions import read_actions
from .aer import DENSITY_MATRIX, MPS, run_aer
from .expectation_values import DENSE_QUBITS, WordReader
from .mixtures import MIXTURE, run_mixture, without_filters
from .mps_trial import needs_swaps, run_as_tried, try_mps
from .paulis.convergence import Tolerance
from .paulis.rows import PROPAGATION, TRANSFERS, PauliRun
from .splitting import Subproblem, split
from .subcircuit import LARGEST_STATE, Subcircuit
from .work import PER_SECOND, Watch, check_work, run_overhead

_BATCH_WORK = 5 * PER_SECOND
"""The most work in one call of Aer, after which an interrupt can take effect."""
_SMALL_TRANSFER_QUBITS = 9
"""Up to this width, Trotter steps are quickest as one density matrix for all observables."""

_Columns = dict[Any, np.ndarray]
"""Each parameter's value by row."""


class _MethodChoice(NamedTuple):
    """A simulation method, with the work of one row and of the trial run that comes first.

    The work is given only for Aer's methods and for mixtures.
    """

    name: str
    row_work: float = 0.0
    trial_work: float = 0.0


class _RowsOfChoices(NamedTuple):
    """The rows in which the parameters that choose among channels have the values ``choices``."""

    choices: dict[Any, float]
    rows: np.ndarray


def estimate(pub: EstimatorPub, rng: np.random.Generator, watch: Watch) -> PubResult:
    """Simulate a PUB and return its expectation values.

    At a nonzero precision, Gaussian noise of that size is added to them. The metadata's
    ``simulation_error`` estimates the largest error that truncation left in any word.
    """
    observables = pub.observables.sparse_observables_array()
    bindings = pub.parameter_values
    precision = pub.precision or 0.0
    evs, error = np.zeros(pub.shape), 0.0
    if evs.size:
        table, error = _expectations(pub, observables.ravel(), watch)
        rows = np.arange(bindings.size).reshape(bindings.shape)
        evs = table[rows, np.arange(observables.size).reshape(observables.shape)]
    if precision:
        evs = rng.normal(evs, precision)
    data = DataBin(evs=np.asarray(evs), stds=np.full(pub.shape, precision), shape=pub.shape)
    metadata = {
        "target_precision": precision,
        "circuit_metadata": pub.circuit.metadata,
        "simulation_error": error,
    }
    return PubResult(data, metadata)


def estimation_work(pub: EstimatorPub, trial_budget: float) -> float:
    """Estimate the work of :func:`estimate` from the circuit of the latest time.

    Trial runs may take work of ``trial_budget`` in all.
    """
    circuit, names = pub.circuit, pub.circuit.count_ops()
    num_rows = pub.parameter_values.size
    is_small = circuit.num_qubits <= SMALL_DENSITY_QUBITS and CHANNELS not in names
    # The size of the tables of dilations is limited, and so is the work of applying them.
    if is_small or not pub.size or (DILATIONS in names and not _is_wide(circuit)):
        return num_rows * run_overhead(len(circuit))
    columns = _columns(pub)
    words, _ = _in_words(pub.observables.sparse_observables_array().ravel())
    method_for_all = _method_by_size(circuit)
    groups = _groups(circuit, columns, num_rows, opens_steps=method_for_all is not None)
    whole = _whole(circuit, groups[0].choices, words)
    if method_for_all is None:
        method_for_all = _method_by_trial(circuit, whole, columns, Watch(), trial_budget / 2)
    subproblems = [
        subproblem
        for subproblem in _subproblems(whole, method_for_all)
        if subproblem.subcircuit.observed
    ]
    total = 0.0
    for subproblem in subproblems:
        subcircuit, own_budget = subproblem.subcircuit, trial_budget / len(subproblems)
        method = method_for_all or _choose_method(subcircuit, columns, Watch(), own_budget)
        if method.name in (TRANSFERS, PROPAGATION):
            run = _pauli_run(method, subproblem, _at_rows(columns, groups[0].rows), pub)
            total += run.work(own_budget) * len(groups)
            continue
        varies_by_row = any(action.parameters for action in subcircuit.actions)
        total += method.row_work * (num_rows if varies_by_row else len(groups))
        total += method.trial_work * len(groups)
    return total


def _columns(pub: EstimatorPub) -> _Columns:
    return dict(zip(pub.circuit.parameters, values_of_pub(pub).T))


def _num_rows(columns: _Columns) -> int:
    return max(map(len, columns.values()), default=1)


def _at_rows(columns: _Columns, rows: np.ndarray | slice) -> _Columns:
    return {parameter: column[rows] for parameter, column in columns.items()}


def _expectations(
    pub: EstimatorPub, observables: np.ndarray, watch: Watch
) -> tuple[np.ndarray, float]:
    """Return the values by (row, observable), and the largest truncation error of any word."""
    words, coefficients = _in_words(observables)
    circuit, columns = pub.circuit, _columns(pub)
    num_rows = pub.parameter_values.size
    table, largest_error = np.zeros((num_rows, len(observables))), 0.0
    method_for_all = _method_by_size(circuit)
    groups = _groups(circuit, columns, num_rows, opens_steps=method_for_all is not None)
    for group in groups:
        group_columns = _at_rows(columns, group.rows)
        whole = _whole(circuit, group.choices, words)
        if method_for_all is None and group is groups[0]:
            method_for_all = _method_by_trial(circuit, whole, group_columns, watch, np.inf)
        for subproblem in _subproblems(whole, method_for_all):
            of_words = coefficients[subproblem.word_numbers]
            served_observables = np.unique(of_words.indices)
            weights = of_words[:, served_observables]
            method = method_for_all or _choose_method(
                subproblem.subcircuit, group_columns, watch, np.inf
            )
            batches: Iterator[tuple[np.ndarray | slice, np.ndarray, float]]
            if method.name in (TRANSFERS, PROPAGATION):
                run = _pauli_run(method, subproblem, group_columns, pub)
                batches = run.values(watch)
            elif method.name == MIXTURE:
                batches = _as_mixture(method, subproblem, group_columns, watch)
            else:
                batches = _on_aer(method, subproblem, group_columns, watch, len(groups))
            for batch, values, error in batches:
                table[np.ix_(group.rows[batch], served_observables)] += values @ weights
                largest_error = max(largest_error, error)
    return table, largest_error


def _in_words(observables: np.ndarray) -> tuple[list[Word], sparse.csr_array]:
    """Return the observables' distinct words, and their coefficients by (word, observable)."""
    number_of: dict[Word, int] = {}
    coefficients, word_numbers, observable_numbers = [], [], []
    for observable_number, observable in enumerate(observables):
        for word, coefficient in words_of(observable):
            coefficients.append(coefficient.real)
            word_numbers.append(number_of.setdefault(word, len(number_of)))
            observable_numbers.append(observable_number)
    places = word_numbers, observable_numbers
    shape = len(number_of), len(observables)
    return list(number_of), sparse.csr_array((coefficients, places), shape=shape)


def _groups(
    circuit: QuantumCircuit, columns: _Columns, num_rows: int, opens_steps: bool
) -> list[_RowsOfChoices]:
    """Group the rows that choose the same channels, with the latest time first.

    The latest time is the hardest, so a refusal comes early. With ``opens_steps``, rows that differ
    only in the channels of their Trotter steps share a group.
    """
    items = circuit.get_instructions(STINESPRING)
    if not opens_steps:
        items += circuit.get_instructions(CHANNELS)
    choosing = [item.operation.params[-1] for item in items]
    # By (row, choosing parameter).
    choices = np.array([columns[parameter] for parameter in choosing]).reshape(-1, num_rows).T
    _, group_by_row = distinct_rows(choices)
    groups = [
        _RowsOfChoices(dict(zip(choosing, choices[rows[0]])), rows)
        for rows in positions_by_value(group_by_row).values()
    ]
    return sorted(groups, key=lambda group: -sum(group.choices.values()))


def _whole(circuit: QuantumCircuit, choices: dict[Any, float], words: list[Word]) -> Subproblem:
    """Return the uncut circuit with the chosen channels, and the words moved to its wires."""
    actions, final_wires = read_actions(circuit, choices)
    on_wires = [tuple((final_wires[qubit], letter) for qubit, letter in word) for word in words]
    observed = sorted({wire for word in on_wires for wire, _ in word})
    subcircuit = Subcircuit(actions, observed, circuit.num_qubits)
    return Subproblem(subcircuit, on_wires, list(range(len(words))))


def _subproblems(whole: Subproblem, method_for_all: _MethodChoice | None) -> list[Subproblem]:
    """Cut the circuit into light cones, unless one method runs it whole for all words."""
    if method_for_all is not None:
        return [whole._replace(subcircuit=whole.subcircuit.postselecting(()))]
    return split(whole.subcircuit, whole.words)


def _steps(circuit: QuantumCircuit) -> list[Channels]:
    """Return the contents of the instructions that hold Trotter steps."""
    return [Channels.read(item.operation) for item in circuit.get_instructions(CHANNELS)]


def _is_wide(circuit: QuantumCircuit) -> bool:
    """Whether the planner found the Trotter steps too wide for any exact method."""
    return any(steps.is_wide for steps in _steps(circuit))


def _method_by_size(circuit: QuantumCircuit) -> _MethodChoice | None:
    """Return the one method for all observables, if the width of the Trotter steps settles it.

    The light cones of Trotter steps are too deep for their costs to be compared one by one.
    """
    if _is_wide(circuit):
        return _MethodChoice(PROPAGATION)
    if CHANNELS not in circuit.count_ops() or circuit.num_qubits > _SMALL_TRANSFER_QUBITS:
        return None
    others = (item for item in circuit.data if item.name not in (CHANNELS, "barrier"))
    if all(len(item.qubits) <= limits.STEP_QUBITS for item in others):
        return _MethodChoice(TRANSFERS)
    return None


def _method_by_trial(
    circuit: QuantumCircuit, whole: Subproblem, columns: _Columns, watch: Watch, trial_budget: float
) -> _MethodChoice | None:
    """Return Pauli propagation for all observables after Trotter steps, if the middle needs it."""
    is_narrow = circuit.num_qubits <= limits.STATEVECTOR_QUBITS
    if CHANNELS not in circuit.count_ops() or is_narrow or len(whole.words) == 1:
        return None
    middle = sorted(whole.words)[len(whole.words) // 2]
    (subproblem,) = split(whole.subcircuit, [middle])
    method = _choose_method(subproblem.subcircuit, columns, watch, trial_budget)
    return method if method.name == PROPAGATION else None


def _choose_method(
    subcircuit: Subcircuit, columns: _Columns, watch: Watch, trial_budget: float
) -> _MethodChoice:
    """Return the exact method with the smallest state, or Pauli propagation if none can hold it.

    A matrix product state must pass a trial run. A mixture of state vectors replaces Aer's
    statevector or density matrix where it is less work.
    """
    if not subcircuit.observed:
        return _MethodChoice(TRANSFERS)
    sizes = subcircuit.size_by_method
    best, *fallbacks = sorted(sizes, key=lambda method: sizes[method])
    if best == MPS:
        circuit, _ = subcircuit.circuit(MPS)
        work = try_mps(
            circuit,
            columns,
            watch,
            bond_bits=subcircuit.bond_bits,
            rival_work=subcircuit.work(fallbacks[0]) if fallbacks else np.inf,
            trial_budget=trial_budget,
            runs=_num_rows(columns),
        )
        if work is not None:
            needs_trial = 2**subcircuit.bond_bits > limits.BOND
            return _MethodChoice(MPS, work, trial_work=work if needs_trial else 0.0)
        if not fallbacks:
            return _MethodChoice(PROPAGATION)
        best = fallbacks[0]
    if sizes[best] > LARGEST_STATE:
        return _MethodChoice(PROPAGATION)
    if best == DENSITY_MATRIX and subcircuit.suits_transfers:
        return _MethodChoice(TRANSFERS)
    if subcircuit.is_quicker_as_mixture(best):
        best = MIXTURE
    return _MethodChoice(best, subcircuit.work(best))


def _pauli_run(
    method: _MethodChoice, subproblem: Subproblem, columns: _Columns, pub: EstimatorPub
) -> PauliRun:
    error_share = math.prod(steps.error_share for steps in _steps(pub.circuit))
    tolerance = Tolerance.of(pub.precision or 0.0, error_share)
    return PauliRun(
        method.name, subproblem.subcircuit.actions, subproblem.words, columns, tolerance
    )


def _as_mixture(
    method: _MethodChoice, subproblem: Subproblem, columns: _Columns, watch: Watch
) -> Iterator[tuple[slice, np.ndarray, float]]:
    """Yield each row, its values by (row, word) and an error of 0, from a mixture of vectors."""
    actions, observed = without_filters(
        subproblem.subcircuit.actions, subproblem.subcircuit.observed
    )
    bit_of = {wire: bit for bit, wire in enumerate(observed)}
    reader = WordReader(
        [tuple(pair for pair in word if pair[0] in bit_of) for word in subproblem.words], bit_of
    )
    columns = {
        parameter: columns[parameter] for action in actions for parameter in action.parameters
    }
    for row in range(_num_rows(columns)):
        with watch.doing(method.row_work):
            bound = {parameter: column[row] for parameter, column in columns.items()}
            amplitudes = run_mixture(actions, observed, bound)
            values = reader.read_mixtures(amplitudes[None])
        # A circuit without parameters runs once for all rows.
        yield slice(row, row + 1) if columns else slice(None), values, 0.0


def _on_aer(
    method: _MethodChoice, subproblem: Subproblem, columns: _Columns, watch: Watch, num_groups: int
) -> Iterator[tuple[slice, np.ndarray, float]]:
    """Yield each batch of rows, its values by (row, word) and an error of 0, from Aer."""
    subcircuit, words = subproblem.subcircuit, subproblem.words
    circuit, qubits = subcircuit.circuit(method.name)
    columns = {parameter: columns[parameter] for parameter in circuit.parameters}
    num_rows = _num_rows(columns)
    if method.name == MPS:
        _save_values(circuit, words, dict(zip(subcircuit.observed, qubits)))
        state_size = 0
    else:
        # The estimate may have counted on a matrix product state that has failed since.
        check_work(method.row_work * num_rows * num_groups)
        _save_state(circuit, qubits, method.name)
        reader = WordReader(words, {wire: bit for bit, wire in enumerate(subcircuit.observed)})
        reduced_size = 4 ** min(len(qubits), DENSE_QUBITS)
        state_size = int(subcircuit.size_by_method[method.name]) + reduced_size
    # A gate takes as much memory as some 8 numbers.
    row_size = 8 * len(circuit) + len(words) + state_size
    batch_size = max(min(BATCH_NUMBERS // row_size, int(_BATCH_WORK / method.row_work)), 1)
    for start in range(0, num_rows, batch_size):
        # A circuit without parameters runs once for all rows.
        batch = slice(start, start + batch_size) if columns else slice(None)
        with watch.doing(method.row_work * min(batch_size, num_rows - start)):
            if method.trial_work and needs_swaps(circuit):
                saved = run_as_tried(circuit, _at_rows(columns, batch))
            else:
                saved = run_aer(circuit, _at_rows(columns, batch), method.name)
        if method.name == MPS:
            values = np.array([[data[str(n)] for n in range(len(words))] for data in saved])
        elif method.name == DENSITY_MATRIX:
            values = reader.read_density_matrices(np.array([data["state"].data for data in saved]))
        else:
            vectors = np.array([data["state"].data for data in saved])
            values = reader.read_statevectors(vectors, qubits)
        yield batch, values, 0.0
    # A circuit refers to itself, so its matrices would stay until the next full collection.
    circuit.clear()


def _save_values(circuit: QuantumCircuit, words: list[Word], qubit_of: dict[int, int]) -> None:
    """Have Aer save each word's value under its number."""
    from qiskit_aer.library import SaveExpectationValue

    for number, word in enumerate(words):
        wires = [wire for wire, _ in word]
        paulis = moved(collect(in_paulis(word)), {wire: k for k, wire in enumerate(wires)})
        # The identity, too, is saved on a qubit.
        qubits = [qubit_of[wire] for wire in wires] or [0]
        operator = SparsePauliOp.from_sparse_observable(to_sparse(paulis, len(qubits)))
        circuit.append(SaveExpectationValue(operator, label=str(number)), qubits)


def _save_state(circuit: QuantumCircuit, observed_qubits: list[int], method: str) -> None:
    from qiskit_aer.library import SaveDensityMatrix, SaveStatevector

    if method == DENSITY_MATRIX:
        circuit.append(SaveDensityMatrix(len(observed_qubits), label="state"), observed_qubits)
    else:
        circuit.append(SaveStatevector(circuit.num_qubits, label="state"), circuit.qubits)
