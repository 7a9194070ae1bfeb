r"""Common open systems, each as a plain :class:`.LindbladSystem` with :math:`\hbar = 1`.

Frequencies are angular. Any frequency, rate, coupling, field or time may be a number, a
``Parameter``, an expression of parameters, or a function of :math:`t`. That also holds for the
items of a list with one for each site.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from qiskit.quantum_info import SparseObservable
from qiskit.transpiler import Target
from scipy import sparse

from . import limits
from .exceptions import InputError, KrausSeriesError
from .model.numbers import read_count, without_operators
from .model.system import LindbladSystem
from .model.varying.quantities import (
    Quantity,
    as_objects,
    derived,
    list_form,
    read_quantities,
    read_quantity,
    varies,
)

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


_PerSite: TypeAlias = Quantity | Sequence[Quantity] | np.ndarray
_PerBond: TypeAlias = _PerSite | Mapping[tuple[int, int], Quantity]


def damped_oscillator(num_qubits: int, frequency: Quantity, rate: Quantity) -> LindbladSystem:
    r"""A harmonic oscillator that loses quanta.

    :math:`H = \omega(a^\dagger a + 1/2)`, and the jump :math:`a` has the rate :math:`\gamma`.

    Args:
        num_qubits: The number :math:`N` of qubits, which hold the lowest :math:`2^N` levels.
        frequency: The angular frequency :math:`\omega`.
        rate: The rate :math:`\gamma` at which the energy decays.

    Returns:
        The system, in which level :math:`n` is the basis state :math:`n`.

    Raises:
        KrausSeriesError: If the rate is negative, or ``num_qubits`` is not from 1 to 16.

    Examples:
        >>> damped_oscillator(3, frequency=1.0, rate=0.1)
        <LindbladSystem on 3 qubit(s), 1 jump operator(s)>
    """
    return kerr_oscillator(num_qubits, frequency, rate, kerr=0.0)


def thermal_oscillator(
    num_qubits: int, frequency: Quantity, rate: Quantity, occupation: Quantity
) -> LindbladSystem:
    r"""A harmonic oscillator in a thermal bath.

    :math:`H = \omega(a^\dagger a + 1/2)`. The jump :math:`a` has the rate :math:`\gamma(\bar n +
    1)`, and :math:`a^\dagger` has the rate :math:`\gamma\bar n`.

    Args:
        num_qubits: The number :math:`N` of qubits, which hold the lowest :math:`2^N` levels.
        frequency: The angular frequency :math:`\omega`.
        rate: The rate :math:`\gamma` at which the energy relaxes.
        occupation: The bath's mean number of quanta :math:`\bar n`.

    Returns:
        The system, in which level :math:`n` is the basis state :math:`n`.

    Raises:
        KrausSeriesError: If the rate or the occupation is negative, or ``num_qubits`` is not from 1
            to 16.

    Examples:
        >>> thermal_oscillator(3, frequency=1.0, rate=0.5, occupation=2.0).rates
        (1.5, 1.0)
    """
    return kerr_oscillator(num_qubits, frequency, rate, kerr=0.0, occupation=occupation)


def kerr_oscillator(
    num_qubits: int, frequency: Quantity, rate: Quantity, kerr: Quantity, occupation: Quantity = 0.0
) -> LindbladSystem:
    r"""An anharmonic oscillator in a thermal bath.

    :math:`H = \omega(a^\dagger a + 1/2) + \frac{K}{2} a^{\dagger 2} a^2`, with the jumps of
    :func:`thermal_oscillator`.

    Args:
        num_qubits: The number :math:`N` of qubits, which hold the lowest :math:`2^N` levels.
        frequency: The angular frequency :math:`\omega`.
        rate: The rate :math:`\gamma` at which the energy relaxes.
        kerr: The Kerr coefficient :math:`K`, of either sign.
        occupation: The bath's mean number of quanta. At 0 the only jump is :math:`a`.

    Returns:
        The system, in which level :math:`n` is the basis state :math:`n`.

    Raises:
        KrausSeriesError: If the rate or the occupation is negative, or ``num_qubits`` is not from 1
            to 16.

    Examples:
        >>> system = kerr_oscillator(2, frequency=1.0, rate=0.1, kerr=-0.25)
        >>> system.hamiltonian.diagonal().real
        array([0.5 , 1.5 , 2.25, 2.75])
    """
    lowering = _lowering(num_qubits, 1)
    n = np.arange(lowering.shape[0])
    frequency = read_quantity(frequency, "frequency", signed=True)
    kerr = read_quantity(kerr, "kerr", signed=True)
    hamiltonian = _matrix_sum(
        len(n),
        [
            (sparse.diags_array(n + 0.5), {"frequency": frequency}),
            (sparse.diags_array(n * (n - 1) / 2), {"kerr": kerr}),
        ],
    )
    rate = read_quantity(rate, "rate")
    occupation = read_quantity(occupation, "occupation")
    if _is_zero(occupation):
        return LindbladSystem(hamiltonian, [lowering], [rate])
    rates = [derived(f, rate=rate, occupation=occupation) for f in (_emission, _absorption)]
    return LindbladSystem(hamiltonian, [lowering, lowering.T], rates)


def schwinger_modes(
    num_qubits: int, frequencies: Sequence[Quantity], rate: Quantity, coupling: Quantity = 0.0
) -> LindbladSystem:
    r"""Two modes :math:`a` and :math:`b` that are damped as a spin in Schwinger's representation.

    :math:`H = \omega_a a^\dagger a + \omega_b b^\dagger b + g(a^\dagger b + b^\dagger a)`, and the
    jump is :math:`J_- = b^\dagger a`.

    Args:
        num_qubits: The number of qubits for each mode.
        frequencies: The pair :math:`(\omega_a, \omega_b)`.
        rate: The rate of the jump.
        coupling: The coupling :math:`g` between the modes.

    Returns:
        The system, in which mode :math:`a` has the more significant qubits.

    Raises:
        KrausSeriesError: If there are not two frequencies, the rate is negative, or ``num_qubits``
            is not from 1 to 8.

    Examples:
        >>> schwinger_modes(2, frequencies=(1.0, 1.5), rate=0.1).dims
        (4, 4)
    """
    lowering = _lowering(num_qubits, 2)
    omegas = read_quantities(frequencies, "frequencies", signed=True)
    if omegas.shape != (2,):
        raise InputError(f"frequencies must be two numbers, but has shape {omegas.shape}.")
    n = np.arange(lowering.shape[0])
    jump = sparse.kron(lowering, lowering.T)
    hamiltonian = _matrix_sum(
        len(n) ** 2,
        [
            (sparse.diags_array(np.repeat(1.0 * n, len(n))), {"frequencies": omegas[0]}),
            (sparse.diags_array(np.tile(1.0 * n, len(n))), {"frequencies": omegas[1]}),
            (jump + jump.T, {"coupling": read_quantity(coupling, "coupling", signed=True)}),
        ],
    )
    return LindbladSystem(hamiltonian, [jump], [read_quantity(rate, "rate")], dims=(len(n), len(n)))


def pauli_channel(rates: Mapping[str, Quantity]) -> LindbladSystem:
    """Pauli jumps with no Hamiltonian.

    Args:
        rates: The rate of each jump, by its Pauli label. Qubit 0 is the rightmost letter.

    Returns:
        The system, on as many qubits as a label has letters.

    Raises:
        KrausSeriesError: If ``rates`` is empty, a key is no Pauli label, the labels differ in
            length, or a rate is negative.

    Examples:
        >>> pauli_channel({"XI": 0.1, "ZZ": 0.2})
        <LindbladSystem on 2 qubit(s), 2 jump operator(s)>
    """
    if not isinstance(rates, Mapping) or not rates:
        raise InputError('rates must map at least one Pauli label to its rate, as in {"XI": 0.1}.')
    for label in rates:
        if isinstance(label, str) and not set(label) <= set("IXYZ"):
            raise InputError(f"rates has the key {label!r}, which is no Pauli label.")
    return LindbladSystem(None, list(rates), list(rates.values()))


def qubit_relaxation(
    t1: Quantity | Sequence[Quantity], t2: Quantity | Sequence[Quantity] | None = None
) -> LindbladSystem:
    r"""Independent qubits that decay to :math:`|0\rangle` and dephase, with no Hamiltonian.

    Args:
        t1: The time in which a population falls to 1/e, which may be infinite. Give one for all
            qubits, or a list from qubit 0 on.
        t2: The time in which a coherence falls to 1/e, given in the same way. It is at most ``2 *
            t1``, which is the default.

    Returns:
        The system, with the jumps :math:`|0\rangle\langle 1|` and :math:`Z` for each qubit in turn.

    Raises:
        KrausSeriesError: If a time is not positive, ``t2`` exceeds ``2 * t1``, or the two lists
            differ in length.

    Examples:
        >>> qubit_relaxation(t1=2.0, t2=1.0).rates
        (0.5, 0.375)
    """
    first = _times(t1, "t1")
    second = [None] if t2 is None else _times(t2, "t2")
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise InputError(f"t1 has {len(first)} entries, but t2 has {len(second)}.")
    size = max(len(first), len(second))
    jumps, rates = [], []
    for q in range(size):
        own_t1, own_t2 = first[q % len(first)], second[q % len(second)]
        dephasing = 0.0 if own_t2 is None else _of_times(_dephasing, t1=own_t1, t2=own_t2)
        if not varies(dephasing) and dephasing < 0:
            raise InputError(f"t2 exceeds 2 * t1 on qubit {q}, which is unphysical.")
        for terms in ([("X", [q], 0.5), ("Y", [q], 0.5j)], [("Z", [q], 1.0)]):
            jumps.append(SparseObservable.from_sparse_list(terms, size))
        rates += [_of_times(_decay, t1=own_t1), dephasing]
    return LindbladSystem(None, jumps, rates)


def qubit_relaxation_from_target(
    target: Target, qubits: Sequence[int] | None = None
) -> LindbladSystem:
    """:func:`qubit_relaxation` with the times that a backend's ``Target`` reports.

    A reported T2 above 2·T1 is lowered to that, as in Aer's noise models.

    Args:
        target: The target, as in ``backend.target``.
        qubits: The device qubit for each qubit of the system; by default all.

    Returns:
        The system, whose unit of time is the second.

    Raises:
        KrausSeriesError: If ``target`` is no ``Target``, or has no T1 and T2 for one of the qubits.

    Examples:
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> qubit_relaxation_from_target(GenericBackendV2(5).target, qubits=[0, 3])
        <LindbladSystem on 2 qubit(s), 4 jump operator(s)>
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
    couplings: _PerBond,
    fields: _PerSite = 0.0,
    *,
    loss: _PerSite = 0.0,
    gain: _PerSite = 0.0,
    dephasing: _PerSite = 0.0,
) -> LindbladSystem:
    r"""Ising spins in longitudinal fields, with loss, gain and dephasing on each site.

    :math:`H = \sum J_{ij} Z_i Z_j + \sum h_i Z_i`. This needs no Trotter steps at any size.

    Args:
        num_qubits: The number of sites.
        couplings: For an open chain, one :math:`J` or one for each bond. For any graph, a mapping
            from pairs of sites to their :math:`J`.
        fields: One :math:`h`, or one for each site. The rates are given in the same way.
        loss: The rate of the jump :math:`|0\rangle\langle 1|`.
        gain: The rate of the jump :math:`|1\rangle\langle 0|`.
        dephasing: The rate of the jump :math:`Z`.

    Returns:
        The system in Pauli form, with site :math:`i` on qubit :math:`i`. It has no jumps of rate 0.

    Raises:
        KrausSeriesError: If a list has the wrong length, a key is no pair of sites, or a rate is
            negative.

    Examples:
        >>> ising_model(3, {(0, 1): 1.0, (1, 2): 1.0, (2, 0): -1.0}, loss=0.1)
        <LindbladSystem on 3 qubit(s), 3 jump operator(s)>
    """
    size = read_count(num_qubits, "num_qubits", 1)
    terms = [(("ZZ", pair), {"couplings": j}) for pair, j in _bonds(couplings, size, "couplings")]
    return _spins(size, terms, fields, (loss, gain, dephasing))


def xxz_chain(
    num_qubits: int,
    coupling: _PerBond = 1.0,
    anisotropy: Quantity = 1.0,
    fields: _PerSite = 0.0,
    *,
    loss: _PerSite = 0.0,
    gain: _PerSite = 0.0,
    dephasing: _PerSite = 0.0,
) -> LindbladSystem:
    r"""The XXZ spin chain, with loss, gain and dephasing on each site.

    :math:`H = \sum J_{ij} (X_i X_j + Y_i Y_j + \Delta Z_i Z_j) + \sum h_i Z_i`.

    Args:
        num_qubits: The number of sites.
        coupling: For an open chain, one :math:`J` or one for each bond. For any graph, a mapping
            from pairs of sites to their :math:`J`.
        anisotropy: The anisotropy :math:`\Delta`.
        fields: One :math:`h`, or one for each site. The rates are given in the same way.
        loss: The rate of the jump :math:`|0\rangle\langle 1|`.
        gain: The rate of the jump :math:`|1\rangle\langle 0|`.
        dephasing: The rate of the jump :math:`Z`.

    Returns:
        The system in Pauli form, with site :math:`i` on qubit :math:`i`. It has no jumps of rate 0.

    Raises:
        KrausSeriesError: If a list has the wrong length, a key is no pair of sites, or a rate is
            negative.

    Examples:
        A chain that is pumped at one end and drained at the other:

        >>> xxz_chain(4, anisotropy=0.5, gain=[1, 0, 0, 0], loss=[0, 0, 0, 1])
        <LindbladSystem on 4 qubit(s), 2 jump operator(s)>
    """
    size = read_count(num_qubits, "num_qubits", 1)
    delta = read_quantity(anisotropy, "anisotropy", signed=True)
    terms = []
    for pair, j in _bonds(coupling, size, "coupling"):
        terms.append((("XX", pair), {"coupling": j}))
        terms.append((("YY", pair), {"coupling": j}))
        terms.append((("ZZ", pair), {"coupling": j, "anisotropy": delta}))
    return _spins(size, terms, fields, (loss, gain, dephasing))


def _bonds(couplings: Any, size: int, name: str) -> list[tuple[list[int], Any]]:
    """Read couplings as pairs of two sites and their strength."""
    if not isinstance(couplings, Mapping):
        return [
            ([q, q + 1], j) for q, j in enumerate(_each(couplings, size - 1, name, signed=True))
        ]
    for pair in couplings:
        without_operators(pair, f"A key of {name}")
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not all(q in range(size) for q in pair):
            raise InputError(f"{name} has the key {pair!r}, which is no pair of the {size} sites.")
    return [(list(pair), read_quantity(j, name, signed=True)) for pair, j in couplings.items()]


def _each(value: Any, count: int, name: str, *, signed: bool = False) -> list[Any]:
    """Read one quantity for all, or ``count`` of them, as a list of ``count``."""
    values = read_quantities(value, name, signed=signed)
    if values.ndim and values.shape != (count,):
        raise InputError(f"{name} must be one number or {count}, but has shape {values.shape}.")
    return np.broadcast_to(values, count).tolist()


def _spins(size: int, terms: list[Any], fields: Any, rates: tuple[Any, Any, Any]) -> LindbladSystem:
    """Build a spin system from its couplings, its fields, and the rates (loss, gain, dephasing).

    Each of ``terms`` is ((letters, qubits), the named quantities that multiply that string).
    """
    for q, field in enumerate(_each(fields, size, "fields", signed=True)):
        terms.append((("Z", [q]), {"fields": field}))
    kinds: dict[str, dict[str, complex]] = {
        "loss": {"X": 0.5, "Y": 0.5j},
        "gain": {"X": 0.5, "Y": -0.5j},
        "dephasing": {"Z": 1},
    }
    jumps = [
        (SparseObservable.from_sparse_list([(p, [q], c) for p, c in kind.items()], size), rate)
        for (name, kind), given in zip(kinds.items(), rates)
        for q, rate in enumerate(_each(given, size, name))
        if not _is_zero(rate)
    ]

    def add(members: list[Any]) -> SparseObservable:
        strings = [(letters, qubits, number) for (letters, qubits), number in members]
        return SparseObservable.from_sparse_list(strings, size)

    hamiltonian = list_form(terms, add)
    return LindbladSystem(hamiltonian, [jump for jump, _ in jumps], [rate for _, rate in jumps])


def _lowering(num_qubits: int, num_modes: int) -> Any:
    """The lowering operator of one mode, after a check that all the modes fit in a matrix."""
    if read_count(num_qubits, "num_qubits", 1) * num_modes > limits.MATRIX_QUBITS:
        raise KrausSeriesError(
            f"num_qubits={num_qubits} passes the limit of {limits.MATRIX_QUBITS} qubits for "
            "matrices. Keep fewer levels."
        )
    return sparse.diags_array(np.sqrt(np.arange(1, 2**num_qubits)), offsets=1)


def _matrix_sum(dim: int, terms: list[Any]) -> list[Any]:
    """The list form of a Hamiltonian, from sparse matrices with their named factors."""

    def add(members: list[Any]) -> Any:
        return sum((number * matrix for matrix, number in members), sparse.csr_array((dim, dim)))

    return list_form(terms, add)


def _is_zero(value: Any) -> bool:
    return not varies(value) and value == 0


def _times(times: Any, name: str) -> list[Any]:
    """Read T1 or T2 as a list of positive quantities, which may be infinite."""
    given = np.atleast_1d(as_objects(times, name))
    found = [
        time if isinstance(time, Real) and time == np.inf else read_quantity(time, name)
        for time in given.ravel()
    ]
    if given.ndim != 1 or not found or any(map(_is_zero, found)):
        raise InputError(f"{name} must be one positive time, or a list with one for each qubit.")
    return found


def _of_times(formula: Any, **times: Any) -> Any:
    """A rate from the times, of which the infinite ones are left to the formula's defaults."""
    finite = {name: time for name, time in times.items() if varies(time) or time != np.inf}
    return derived(formula, **finite)


# The formulas have names so that a system with functions of t can be pickled.
def _emission(rate: Any, occupation: Any) -> Any:
    return rate * (occupation + 1)


def _absorption(rate: Any, occupation: Any) -> Any:
    return rate * occupation


def _decay(t1: Any = np.inf) -> Any:
    return 1 / t1


def _dephasing(t1: Any = np.inf, t2: Any = np.inf) -> Any:
    rate = 0.5 / t2 - 0.25 / t1
    if not varies(rate) and abs(rate) <= 1e-12 * abs(0.5 / t2):
        return 0.0
    return rate
