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
    "ising_model",
    "kerr_oscillator",
    "pauli_channel",
    "qubit_relaxation",
    "qubit_relaxation_from_target",
    "schwinger_modes",
    "thermal_oscillator",
    "xxz_chain",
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


def ising_model(
    num_qubits: int,
    couplings: Any,
    fields: Any = 0.0,
    *,
    loss: Any = 0.0,
    gain: Any = 0.0,
    dephasing: Any = 0.0,
) -> LindbladSystem:
    r""":math:`H = \sum J_{ij} Z_i Z_j + \sum h_i Z_i`, which needs no steps at any size.

    Args:
        num_qubits: The sites.
        couplings: For a chain, one :math:`J` or one for each bond. For any graph, a mapping
            from pairs of sites to their :math:`J`.
        fields: One :math:`h`, or one for each site. The rates are given in the same way.
        loss: The rate of :math:`|0\rangle\langle 1|`.
        gain: The rate of :math:`|1\rangle\langle 0|`.
        dephasing: The rate of the jump :math:`Z`.
    """
    size = read_count(num_qubits, "num_qubits", 1)
    terms = [("ZZ", pair, j) for pair, j in _bonds(couplings, size, "couplings")]
    return _spins(size, terms, fields, (loss, gain, dephasing))


def xxz_chain(
    num_qubits: int,
    coupling: Any = 1.0,
    anisotropy: float = 1.0,
    fields: Any = 0.0,
    *,
    loss: Any = 0.0,
    gain: Any = 0.0,
    dephasing: Any = 0.0,
) -> LindbladSystem:
    r""":math:`H = \sum J (XX + YY + \Delta ZZ) + \sum h_i Z_i`, with ``anisotropy`` :math:`\Delta`.

    The other arguments are as for :func:`ising_model`. To drive the ends, give rates that are 0
    elsewhere.
    """
    size, delta = (
        read_count(num_qubits, "num_qubits", 1),
        read_real(anisotropy, "anisotropy", signed=True),
    )
    bonds = _bonds(coupling, size, "coupling")
    terms = [
        (p + p, pair, j * scale) for pair, j in bonds for p, scale in zip("XYZ", (1, 1, delta))
    ]
    return _spins(size, terms, fields, (loss, gain, dephasing))


def _bonds(couplings: Any, size: int, name: str) -> list[tuple[list[int], float]]:
    if not isinstance(couplings, Mapping):
        return [
            ([q, q + 1], j) for q, j in enumerate(_each(couplings, size - 1, name, signed=True))
        ]
    for pair in couplings:
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not all(q in range(size) for q in pair):
            raise InputError(f"{name} has the key {pair!r}, which is no pair of the {size} sites.")
    return [(list(pair), read_real(j, name, signed=True)) for pair, j in couplings.items()]


def _each(value: Any, count: int, name: str, *, signed: bool = False) -> list[float]:
    values = read_reals(value, name, signed=signed)
    if values.ndim and values.shape != (count,):
        raise InputError(f"{name} must be one number or {count}, but has shape {values.shape}.")
    return np.broadcast_to(values, count).tolist()


def _spins(size: int, terms: list[Any], fields: Any, rates: tuple[Any, Any, Any]) -> LindbladSystem:
    terms += [("Z", [q], h) for q, h in enumerate(_each(fields, size, "fields", signed=True))]
    kinds: dict[str, dict[str, complex]] = {
        "loss": {"X": 0.5, "Y": 0.5j},
        "gain": {"X": 0.5, "Y": -0.5j},
        "dephasing": {"Z": 1},
    }
    jumps = [
        (SparseObservable.from_sparse_list([(p, [q], c) for p, c in kind.items()], size), rate)
        for (name, kind), given in zip(kinds.items(), rates)
        for q, rate in enumerate(_each(given, size, name))
        if rate
    ]
    hamiltonian = SparseObservable.from_sparse_list(terms, size)
    return LindbladSystem(hamiltonian, [jump for jump, _ in jumps], [rate for _, rate in jumps])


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
