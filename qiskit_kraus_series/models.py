"""Common systems. Each is a plain :class:`.LindbladSystem`, with :math:`\\hbar = 1`.

Frequencies are angular.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import SparseObservable
from qiskit.transpiler import Target
from scipy import sparse

from . import limits
from .exceptions import InputError, KrausSeriesError
from .systems.numbers import read_count, read_real, read_reals
from .systems.system import LindbladSystem

__all__ = [
    "damped_oscillator",
    "kerr_oscillator",
    "pauli_channel",
    "qubit_relaxation",
    "qubit_relaxation_from_target",
    "schwinger_modes",
    "thermal_oscillator",
]


def damped_oscillator(num_qubits: int, frequency: float, rate: float) -> LindbladSystem:
    r""":math:`H = \omega(a^\dagger a + 1/2)` on :math:`2^N` levels, with the jump :math:`a`."""
    return kerr_oscillator(num_qubits, frequency, rate, kerr=0.0)


def thermal_oscillator(
    num_qubits: int, frequency: float, rate: float, occupation: float
) -> LindbladSystem:
    r"""The oscillator in a bath of mean ``occupation`` :math:`\bar n`.

    :math:`a` has the rate :math:`\gamma(\bar n + 1)`, and :math:`a^\dagger` has
    :math:`\gamma\bar n`.
    """
    return kerr_oscillator(num_qubits, frequency, rate, kerr=0.0, occupation=occupation)


def kerr_oscillator(
    num_qubits: int, frequency: float, rate: float, kerr: float, occupation: float = 0.0
) -> LindbladSystem:
    r"""The thermal oscillator with :math:`\frac{K}{2} a^{\dagger 2} a^2` added to :math:`H`."""
    lowering = _lowering(num_qubits, 1)
    n = np.arange(lowering.shape[0])
    energies = read_real(frequency, "frequency", signed=True) * (n + 0.5)
    energies += read_real(kerr, "kerr", signed=True) / 2 * n * (n - 1)
    rate, occupation = read_real(rate, "rate"), read_real(occupation, "occupation")
    count = 2 if occupation else 1
    jumps, rates = [lowering, lowering.T], [rate * (occupation + 1), rate * occupation]
    return LindbladSystem(sparse.diags_array(energies), jumps[:count], rates[:count])


def schwinger_modes(
    num_qubits: int, frequencies: Sequence[float], rate: float, coupling: float = 0.0
) -> LindbladSystem:
    r"""Two modes :math:`a` and :math:`b`, of ``num_qubits`` each, damped as a Schwinger spin.

    :math:`H = \omega_a a^\dagger a + \omega_b b^\dagger b + g(a^\dagger b + b^\dagger a)`, and
    the jump is :math:`J_- = b^\dagger a`. Mode :math:`a` has the more significant qubits.
    """
    lowering = _lowering(num_qubits, 2)
    omegas = read_reals(frequencies, "frequencies", signed=True)
    if omegas.shape != (2,):
        raise InputError(f"frequencies must be two numbers, but has shape {omegas.shape}.")
    n = np.arange(lowering.shape[0])
    jump = sparse.kron(lowering, lowering.T)
    hamiltonian = sparse.diags_array(np.add.outer(omegas[0] * n, omegas[1] * n).ravel())
    hamiltonian = hamiltonian + read_real(coupling, "coupling", signed=True) * (jump + jump.T)
    return LindbladSystem(hamiltonian, [jump], read_real(rate, "rate"), dims=(len(n), len(n)))


def pauli_channel(rates: Mapping[str, float]) -> LindbladSystem:
    """Pauli jumps with no Hamiltonian, from labels and rates such as ``{"XI": 0.1, "ZZ": 0.2}``."""
    if not isinstance(rates, Mapping) or not rates:
        raise InputError('rates must map at least one Pauli label to its rate, as in {"XI": 0.1}.')
    for label in rates:
        if isinstance(label, str) and not set(label) <= set("IXYZ"):
            raise InputError(f"rates has the key {label!r}, which is no Pauli label.")
    return LindbladSystem(None, list(rates), list(rates.values()))


def qubit_relaxation(
    t1: float | Sequence[float], t2: float | Sequence[float] | None = None
) -> LindbladSystem:
    """Independent qubits that decay to 0, listed from qubit 0.

    Args:
        t1: The time in which each population falls by 1/e; may be infinite.
        t2: The same for each coherence, at most ``2 * t1``, which is the default.
    """
    decay = _inverse(t1, "t1")
    total = decay / 2 if t2 is None else _inverse(t2, "t2")
    if len(decay) != len(total) and 1 not in (len(decay), len(total)):
        raise InputError(f"t1 has {len(decay)} entries, but t2 has {len(total)}.")
    decay, total = np.broadcast_arrays(decay, total)
    dephasing = total - decay / 2
    dephasing[np.abs(dephasing) <= 1e-12 * total] = 0
    if dephasing.min() < 0:
        raise InputError(f"t2 exceeds 2 * t1 on qubit {dephasing.argmin()}, which is unphysical.")
    jumps, rates = [], []
    for q in range(len(decay)):
        for terms in ([("X", [q], 0.5), ("Y", [q], 0.5j)], [("Z", [q], 1.0)]):
            jumps.append(SparseObservable.from_sparse_list(terms, len(decay)))
        rates += [decay[q], dephasing[q] / 2]
    return LindbladSystem(None, jumps, rates)


def qubit_relaxation_from_target(
    target: Target, qubits: Sequence[int] | None = None
) -> LindbladSystem:
    """:func:`qubit_relaxation` with the times, in seconds, that a backend's ``Target`` reports.

    A reported T2 above 2·T1 is lowered to that, as in Aer's noise models.

    Args:
        target: The target, as in ``backend.target``.
        qubits: The device qubit for each qubit of the system; by default all.
    """
    if not isinstance(target, Target):
        raise InputError(
            f"target must be a Target such as backend.target, not {type(target).__name__}."
        )
    properties = target.qubit_properties or []
    times = []
    for qubit in range(target.num_qubits or 1) if qubits is None else qubits:
        found = properties[qubit] if read_count(qubit, "qubits") < len(properties) else None
        if found is None or not found.t1 or not found.t2:
            raise InputError(f"target has no T1 and T2 for qubit {qubit}. Leave it out of qubits.")
        times.append((found.t1, min(found.t2, 2 * found.t1)))
    return qubit_relaxation([t1 for t1, _ in times], [t2 for _, t2 in times])


def _lowering(num_qubits: int, num_modes: int) -> Any:
    if read_count(num_qubits, "num_qubits", 1) * num_modes > limits.MATRIX_QUBITS:
        raise KrausSeriesError(
            f"num_qubits={num_qubits} passes the limit of {limits.MATRIX_QUBITS} qubits for "
            "matrices. Keep fewer levels."
        )
    return sparse.diags_array(np.sqrt(np.arange(1, 2**num_qubits)), offsets=1)


def _inverse(times: Any, name: str) -> np.ndarray:
    given = np.atleast_1d(np.asarray(times, dtype=object))
    infinite = given == np.inf
    values = read_reals(np.where(infinite, 1.0, given), name)
    if values.ndim != 1 or not values.size or not values.all():
        raise InputError(f"{name} must be one positive time, or a list with one for each qubit.")
    return np.where(infinite, 0.0, 1 / values)
