"""Circuits that prepare amplitudes, and with them initial states."""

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
_WHOLE_QUBITS = range(3, 8)
"""The states that a simulator prepares faster by one matrix than by gates."""
_FEW_AMPLITUDES = 4


def prepare(
    sketch: Sketch,
    amplitudes: np.ndarray,
    targets: Sequence[int],
    controls: Sequence[int] = (),
    settled: np.ndarray | None = None,
) -> None:
    """Take the targets from |0⟩ to ``amplitudes[row, :, n]``, normalized, for controls at n.

    ``settled[k]`` says that once the highest targets read k, the state of the others is free.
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
    """A copy of the user's circuit for the state."""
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
    """A circuit that prepares ρ = A A† on its first qubits; any others purify it.

    The columns are orthogonal. With ``keeps_unitaries``, a matrix costs no more than a gate.
    """
    dim, rank = columns.shape
    is_dense = keeps_unitaries and np.count_nonzero(columns) > _FEW_AMPLITUDES
    is_whole = is_dense and qubits_for(dim) in _WHOLE_QUBITS
    if rank == 1:
        ket = columns[:, 0].astype(complex)
        return _in_basis(columns) if is_whole else _ket_circuit(ket, keeps_unitaries)
    if np.count_nonzero(columns) == rank:
        circuit = _mixture_of_levels(np.abs(columns).sum(axis=1), keeps_unitaries)
        if circuit.num_qubits <= qubits_for(dim) + qubits_for(rank):
            return circuit
    elif is_dense and qubits_for(dim) >= _WHOLE_QUBITS.start:
        weights = np.pad(np.linalg.norm(columns, axis=0), (0, dim - rank))
        return _mixture_of_levels(weights, keeps_unitaries).compose(_in_basis(columns))
    vector = np.zeros(dim << qubits_for(rank), dtype=complex)
    vector[: columns.size] = columns.T.ravel()
    return _ket_circuit(vector, keeps_unitaries)


def _mixture_of_levels(amplitudes: np.ndarray, keeps_unitaries: bool) -> QuantumCircuit:
    """Each further qubit only records one of the system's, so ρ need hold one at a time."""
    size, (levels,) = qubits_for(len(amplitudes)), np.nonzero(amplitudes)
    varying = np.bitwise_or.reduce(levels ^ levels[0])
    recorded = [qubit for qubit in range(size) if varying >> qubit & 1]
    circuit = QuantumCircuit(size + len(recorded))
    circuit.compose(purified_circuit(amplitudes[:, None], keeps_unitaries), inplace=True)
    circuit.cx(recorded, range(size, circuit.num_qubits))
    return circuit


def _in_basis(columns: np.ndarray) -> QuantumCircuit:
    """One unitary that takes the first levels to the directions of these orthogonal columns."""
    dim, rank = columns.shape
    # Rounding spoils the lightest columns most, and a QR changes the first ones least.
    order = np.argsort(-np.linalg.norm(columns, axis=0), kind="stable")
    basis = np.linalg.qr(columns[:, order], mode="complete").Q
    circuit = QuantumCircuit(qubits_for(dim))
    circuit.unitary(basis[:, [*np.argsort(order), *range(rank, dim)]], circuit.qubits)
    return circuit


def _check_levels(circuit: QuantumCircuit, dims: tuple[int, ...]) -> None:
    """Refuse a circuit that reaches the padding, where it can be simulated to tell."""
    try:
        vector = Statevector(circuit)
    except QiskitError:
        return
    read_state(vector, dims)


def _ket_circuit(vector: np.ndarray, is_simulated: bool) -> QuantumCircuit:
    size = qubits_for(len(vector))
    vector = vector / np.exp(1j * np.angle(vector[np.argmax(np.abs(vector))]))
    sketch = Sketch(size)
    prepare(sketch, vector[None, :, None], range(size))
    # Qiskit's circuit has d - N - 1 links for any state, which beats ours on generic complex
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
    """The label with one letter for each qubit."""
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
    circuit = QuantumCircuit(len(label))
    for qubit, letter in enumerate(reversed(label)):
        for name in _LABEL_GATES[letter].split():
            getattr(circuit, name)(qubit)
    return circuit
