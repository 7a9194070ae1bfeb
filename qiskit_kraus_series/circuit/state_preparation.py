"""Circuits that prepare given amplitudes, and initial states from labels, kets and mixtures."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import StatePreparation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Statevector

from .. import limits
from ..exceptions import InputError
from ..model.sites import qubits_for, total_qubits
from ..model.states import read_state
from .decompositions import gray
from .decompositions.transforms import simplest, unwrap, walsh
from .lowering import lower
from .sketch import ROUNDING, Sketch

_LABEL_GATES = {"0": "", "1": "x", "+": "h", "-": "x h", "r": "h s", "l": "h sdg"}
_MATRIX_QUBITS = range(3, 8)
"""The sizes of state that the default simulator prepares faster by one matrix than by gates.
Smaller states take few gates anyway, and the matrix of a larger one costs more than its gates."""
_FEW_AMPLITUDES = 4
"""A state with no more nonzero amplitudes takes few gates, and so gains nothing by a matrix."""


def prepare(
    sketch: Sketch,
    amplitudes: np.ndarray,
    targets: Sequence[int],
    controls: Sequence[int] = (),
    settled: np.ndarray | None = None,
) -> None:
    """Apply |0⟩|n⟩ → Σ_k amplitudes[row, k, n]·|k⟩|n⟩, normalized for each n, up to a global phase.

    Args:
        sketch: Where the gates go.
        amplitudes: By (row of the sketch, state of the targets, state of the controls).
        targets: The qubits that start in |0⟩ and end in k, from the least significant on.
        controls: The qubits that hold n, from the least significant on.
        settled: For each reading of the few highest targets, whether the state of the other
            targets then does not matter, which saves gates.
    """
    rows, _, columns = amplitudes.shape
    is_real = np.abs(amplitudes.imag).max() <= ROUNDING
    values = amplitudes.real if is_real else np.abs(amplitudes)
    for k in reversed(range(len(targets))):
        parts = values.reshape(rows, -1, 2, 1 << k, columns)
        halves = np.linalg.norm(parts, axis=3) if k else parts[:, :, :, 0]
        care = np.linalg.norm(halves, axis=2) > ROUNDING
        if settled is not None and care.shape[1] >= len(settled):
            care &= ~np.repeat(settled, care.shape[1] // len(settled))[:, None]
        angles = 2 * np.arctan2(halves[:, :, 1], halves[:, :, 0])
        terms = walsh(simplest(angles.reshape(rows, -1), care.reshape(rows, -1)))
        gray.multiplex(
            sketch, "ry", targets[k], [*controls, *targets[k + 1 :]], terms, ends="open_start"
        )
    if not is_real:
        flat = amplitudes.reshape(rows, -1)
        phases = unwrap(simplest(np.angle(flat), np.abs(flat) > ROUNDING))
        gray.phases(sketch, [*controls, *targets], walsh(phases))


def checked_circuit(state: QuantumCircuit, dims: tuple[int, ...]) -> QuantumCircuit:
    """A copy of the user's circuit for the initial state, once it is found to fit the system."""
    size = total_qubits(dims)
    if state.num_qubits != size or state.parameters:
        raise InputError(
            f"state must be a circuit on {size} qubit(s) with no free parameters, but has "
            f"{state.num_qubits} qubit(s) and {state.num_parameters} parameter(s)."
        )
    if math.prod(dims) != 2**size and size <= limits.OPERATOR_QUBITS:
        _check_levels(state, dims)
    return state.copy()


def purified_circuit(columns: np.ndarray, keeps_unitaries: bool = False) -> QuantumCircuit:
    """A circuit that prepares ρ = AA† on its first qubits. Any further qubits purify it.

    Args:
        columns: The matrix A, whose columns must be orthogonal.
        keeps_unitaries: Whether the circuit is for a simulator that runs a matrix as one gate.
    """
    dim, rank = columns.shape
    is_dense = keeps_unitaries and np.count_nonzero(columns) > _FEW_AMPLITUDES
    by_matrix = is_dense and qubits_for(dim) in _MATRIX_QUBITS
    if rank == 1:
        ket = columns[:, 0].astype(complex)
        return _basis_change(columns) if by_matrix else _ket_circuit(ket, keeps_unitaries)
    if np.count_nonzero(columns) == rank:
        circuit = _mixture_of_levels(np.abs(columns).sum(axis=1), keeps_unitaries)
        if circuit.num_qubits <= qubits_for(dim) + qubits_for(rank):
            return circuit
    elif is_dense and qubits_for(dim) >= _MATRIX_QUBITS.start:
        weights = np.pad(np.linalg.norm(columns, axis=0), (0, dim - rank))
        return _mixture_of_levels(weights, keeps_unitaries).compose(_basis_change(columns))
    vector = np.zeros(dim << qubits_for(rank), dtype=complex)
    vector[: columns.size] = columns.T.ravel()
    return _ket_circuit(vector, keeps_unitaries)


def _mixture_of_levels(amplitudes: np.ndarray, keeps_unitaries: bool) -> QuantumCircuit:
    """A circuit for the diagonal ρ = Σ |amplitudes[n]|²·|n⟩⟨n|.

    Each further qubit only copies one of the system's, so a simulator can trace it out at once.
    """
    size, (levels,) = qubits_for(len(amplitudes)), np.nonzero(amplitudes)
    varying = np.bitwise_or.reduce(levels ^ levels[0])
    recorded = [qubit for qubit in range(size) if varying >> qubit & 1]
    circuit = QuantumCircuit(size + len(recorded))
    circuit.compose(purified_circuit(amplitudes[:, None], keeps_unitaries), inplace=True)
    circuit.cx(recorded, range(size, circuit.num_qubits))
    return circuit


def _basis_change(columns: np.ndarray) -> QuantumCircuit:
    """One unitary that takes level k to the direction of column k, for orthogonal columns."""
    dim, rank = columns.shape
    # Rounding spoils the lightest columns most, and a QR changes the first ones least.
    order = np.argsort(-np.linalg.norm(columns, axis=0), kind="stable")
    basis = np.linalg.qr(columns[:, order], mode="complete").Q
    circuit = QuantumCircuit(qubits_for(dim))
    circuit.unitary(basis[:, [*np.argsort(order), *range(rank, dim)]], circuit.qubits)
    return circuit


def _check_levels(circuit: QuantumCircuit, dims: tuple[int, ...]) -> None:
    """Refuse a circuit that populates the padding, if Qiskit can simulate it to tell."""
    try:
        vector = Statevector(circuit)
    except QiskitError:
        return
    read_state(vector, dims)


def _ket_circuit(vector: np.ndarray, is_simulated: bool) -> QuantumCircuit:
    """A circuit for a ket, up to a global phase. For a device it is the cheaper of two."""
    size = qubits_for(len(vector))
    vector = vector / np.exp(1j * np.angle(vector[np.argmax(np.abs(vector))]))
    sketch = Sketch(size)
    prepare(sketch, vector[None, :, None], range(size))
    # Qiskit's circuit has 2^N - N - 1 CX gates for any state, which beats ours on generic complex
    # ones. It fails or loses digits on some states, hence the check, and is slow on large ones.
    # A simulator gains little from fewer gates, and keeps the digits of small amplitudes with ours.
    if not is_simulated and size <= 10 and sketch.cost > len(vector) - size - 1:
        circuit = QuantumCircuit(size)
        circuit.append(StatePreparation(vector), range(size))
        try:
            circuit = lower(circuit)
            if np.abs(Statevector(circuit).data - vector).max() < 1e-11:
                return circuit
        except (QiskitError, ValueError):
            pass
    return sketch.circuit()


def read_label(label: str, dims: tuple[int, ...]) -> str:
    """A state's label with one letter for each qubit, from one that may name each site's level."""
    size = total_qubits(dims)
    if len(label) == len(dims) != size and label.isdecimal():
        levels = [int(digit) for digit in label]
        if all(level < dim for level, dim in zip(levels, dims)):
            bits = (bin(level + (1 << qubits_for(dim)))[3:] for level, dim in zip(levels, dims))
            label = "".join(bits)
    if len(label) != size or not set(label) <= set(_LABEL_GATES):
        raise InputError(
            f"state is the label {label!r}, but a label has one of 0, 1, +, -, r, l for each of "
            f"the {size} qubit(s), or one level for each of the dims {dims}."
        )
    highest = int("".join("0" if letter == "0" else "1" for letter in label), 2)
    for dim in reversed(dims):
        highest, level = divmod(highest, 1 << qubits_for(dim))
        if level >= dim:
            raise InputError(f"state populates basis states outside the system's dims {dims}.")
    return label


def label_circuit(label: str) -> QuantumCircuit:
    """The circuit for a product state, whose label has its letter for qubit 0 last."""
    circuit = QuantumCircuit(len(label))
    for qubit, letter in enumerate(reversed(label)):
        for name in _LABEL_GATES[letter].split():
            getattr(circuit, name)(qubit)
    return circuit
