"""Reading a system's baths, and refusing what cannot be asked of an evolution with memory.

Non-Markovian maps do not compose: the map to time s + t is not the map to t after the map to s. So
there is no running backward, no later start for given maps, and no quantum regression theorem.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...exceptions import InputError, warn_caller
from ..forms import Form, PauliSum, as_entries, bits_of, combine
from ..reading import GivenOperator, hermitian_part, is_operator_object, read_operator
from ..varying.drive import DrivenOperator
from .environments import (
    Environment,
    Exponentials,
    is_shifted,
    read_environment,
    read_shifted,
    require_qutip,
)
from .maps import GivenMaps


@dataclass(frozen=True, eq=False)
class Bath:
    """A bosonic environment, and the Hermitian operator by which the system couples to it."""

    environment: Environment
    coupling: Form


@dataclass(frozen=True, eq=False)
class Memory:
    """The non-Markovian part of a system or a block, for which no Lindblad equation describes it.

    Attributes:
        baths: Its baths, which are independent of each other.
        maps: Its dynamical maps, if those were given in place of an equation.
        peers: The number of the system's blocks that have baths, whose errors can add up.
    """

    baths: tuple[Bath, ...] = ()
    maps: GivenMaps | None = None
    peers: int = 1

    @property
    def couplings(self) -> tuple[Form, ...]:
        return tuple(bath.coupling for bath in self.baths)

    @property
    def cause(self) -> str:
        """The words that complete "the system ..." in an error."""
        return "has baths" if self.baths else "was made by from_channels"

    @property
    def sources(self) -> set[object]:
        """Digests of the environments or maps, by which two evolutions are seen to share one."""
        if self.maps is not None:
            return {self.maps.digest}
        return {bath.environment.digest for bath in self.baths}

    def only(self, numbers: Iterable[int]) -> Memory | None:
        """Keep the baths with these numbers. Returns ``None`` if that leaves none."""
        baths = tuple(self.baths[number] for number in numbers)
        return replace(self, baths=baths) if baths else None

    def mapped(self, change: Callable[[Any], Form]) -> Memory:
        """Apply ``change`` to the coupling of each bath."""
        baths = tuple(Bath(bath.environment, change(bath.coupling)) for bath in self.baths)
        return replace(self, baths=baths)

    def content(self) -> tuple[Any, ...]:
        """A hashable value that is equal for equal baths or maps."""
        baths = tuple((bath.environment.digest, bath.coupling.content()) for bath in self.baths)
        return baths, self.maps and self.maps.digest


def read_couplings(baths: Any) -> tuple[list[Any], list[tuple[str, GivenOperator]]]:
    """Split the argument ``baths`` into the environments, still unread, and named couplings."""
    if baths is None or (isinstance(baths, (list, tuple)) and not baths):
        return [], []
    qutip = require_qutip()
    pairs = list(baths) if isinstance(baths, Iterable) else [baths]
    if len(pairs) == 2 and isinstance(pairs[0], qutip.BosonicEnvironment):
        pairs = [pairs]
    environments, couplings = [], []
    for number, pair in enumerate(pairs):
        if not isinstance(pair, (list, tuple)) or len(pair) != 2:
            raise InputError(
                f"baths[{number}] must be a pair (environment, coupling) of a QuTiP "
                f"BosonicEnvironment and a Hermitian operator, not {type(pair).__name__}."
            )
        environment, coupling = pair
        if isinstance(coupling, qutip.BosonicEnvironment):
            raise InputError(
                f"baths[{number}] has an environment in second place. Give (environment, coupling)."
            )
        name = f"The coupling of baths[{number}]"
        if callable(coupling) and not is_operator_object(coupling):
            raise InputError(f"{name} depends on time, but must be a constant operator.")
        environments.append(environment)
        couplings.append((name, read_operator(coupling, name)))
    return environments, couplings


def read_baths(
    environments: Sequence[Any],
    couplings: Sequence[tuple[str, GivenOperator]],
    as_matrices: bool,
    energy: DrivenOperator,
    hbar: float,
) -> Memory | None:
    """Read the environments and pair them with their couplings, leaving out any of no strength.

    ``as_matrices`` tells the form of the system's other operators. ``energy`` holds the terms of
    the Hamiltonian, near whose Bohr frequencies a spectrum is searched for narrow lines.
    """
    way_out = "Couple by L + L†, or give a loss without memory as jump_operators."
    forms = [hermitian_part(own.form, own.eps, name, way_out) for name, own in couplings]
    if as_matrices:
        forms = [as_entries(form) for form in forms]
    known: dict[int, Environment | None] = {}
    baths: list[Bath] = []
    for numbers in _parts_of_baths(environments, forms):
        given, coupling = environments[numbers[0]], forms[numbers[0]]
        name = f"the environment of baths[{numbers[0]}]"
        if is_shifted(given):
            environment = read_shifted([environments[number] for number in numbers], name)
        else:
            for number in numbers:
                if id(own := environments[number]) not in known:
                    users = [form for form, other in zip(forms, environments) if other is own]
                    bohr = partial(bohr_frequencies, energy, hbar, users)
                    name = f"the environment of baths[{number}]"
                    known[id(own)] = read_environment(own, name, bohr)
            parts: list[Any] = [part for n in numbers if (part := known[id(environments[n])])]
            environment = reduce(Exponentials.plus, parts) if parts else None
        if environment is not None and coupling.size:
            baths.append(Bath(environment, coupling))
    return Memory(tuple(baths)) if baths else None


def _parts_of_baths(environments: Sequence[Any], couplings: Sequence[Form]) -> list[list[int]]:
    """Group the numbers of the pairs that are one bath, since their correlation functions add.

    These are sums of exponentials with one coupling, and the halves of a shifted Drude-Lorentz
    bath, neither of which is a bath alone.
    """
    parts = defaultdict(list)
    for number, (given, coupling) in enumerate(zip(environments, couplings)):
        is_sum = isinstance(given, require_qutip().ExponentialBosonicEnvironment)
        key = (is_sum, coupling.content()) if is_sum or is_shifted(given) else number
        parts[key].append(number)
    return list(parts.values())


def acting_on(memory: Memory, levels: np.ndarray) -> Memory | None:
    """Drop the baths that cannot tell these basis states apart, and so leave them alone."""

    def acts(coupling: Form) -> bool:
        own = as_entries(coupling).renumbered(levels)
        return not own.is_diagonal or len(set(own.diagonal().tolist())) > 1

    return memory.only(n for n, coupling in enumerate(memory.couplings) if acts(coupling))


_BOHR_QUBITS = 8
"""A wider Hamiltonian is not diagonalized for its Bohr frequencies; its largest term stands in."""
_MOST_FREQUENCIES = 64
"""Bohr frequencies kept for one coupling. They share a fixed number of probes, so more get fewer.
"""


def bohr_frequencies(energy: DrivenOperator, hbar: float, couplings: Sequence[Form]) -> np.ndarray:
    """Estimate the positive frequencies at which the system exchanges energy with a bath.

    They are the transition frequencies of the constant part of H, and the scale of each term.
    """
    found = [[2 * form.size for form, factor in energy if not factor.is_number]]
    constant: list[tuple[Form, Any]] = [(form, f.value) for form, f in energy if f.is_number]
    if constant:
        hamiltonian = combine(constant, constant[0][0])
        found.append([2 * hamiltonian.size])
        found += [_transitions(hamiltonian, coupling) for coupling in couplings]
    frequencies = np.unique(np.concatenate(found)) / hbar
    return frequencies[frequencies > 0]


def _transitions(hamiltonian: Form, coupling: Form) -> list[float]:
    """The gaps between the eigenstates that the coupling joins most strongly."""
    if isinstance(hamiltonian, PauliSum):
        assert isinstance(coupling, PauliSum)
        mask, terms = coupling.support, {}
        for _ in range(_BOHR_QUBITS):
            terms = {(x, z): value for (x, z), value in hamiltonian.terms.items() if (x | z) & mask}
            mask |= PauliSum(hamiltonian.num_qubits, terms).support
        if not terms or mask.bit_count() > _BOHR_QUBITS:
            return []
        places = {qubit: place for place, qubit in enumerate(bits_of(mask))}
        hamiltonian = PauliSum(hamiltonian.num_qubits, terms).on(places)
        coupling = coupling.on(places)
    elif hamiltonian.dim > 2**_BOHR_QUBITS:
        return []
    energies, states = np.linalg.eigh(as_entries(hamiltonian).dense())
    elements = np.abs(states.conj().T @ as_entries(coupling).dense() @ states)
    gaps = np.subtract.outer(energies, energies)
    is_seen = (gaps > 1e-9 * gaps.max()) & (elements > 1e-9 * elements.max())
    return gaps[is_seen][np.argsort(-elements[is_seen])[:_MOST_FREQUENCIES]].tolist()


NO_REGRESSION = (
    "such maps do not compose, so the regression theorem fails for them. Describe the bath by "
    "jump operators, or make its modes part of the system."
)
"""Why correlations and spectra are refused, as the ``reason`` for ``check_markovian``."""


def check_times(memories: Sequence[Memory], times: Any) -> None:
    """Refuse the durations for which there is no map."""
    if not memories or not np.size(times):
        return
    if np.min(times) < 0:
        raise InputError(
            f"time is negative ({np.min(times):g}), but the system {memories[0].cause} and cannot "
            "run backward. Use a time of 0 or more."
        )
    if memories[0].maps is not None:
        memories[0].maps.numbers(times)
    elif np.max(times) == np.inf:
        raise InputError(
            "time is infinite, but the system has baths, whose hierarchy is fitted to a finite "
            "time. Use a long finite time."
        )


def check_start(memories: Sequence[Memory], start: float | None) -> None:
    """Refuse a start other than 0 for given maps. ``None`` stands for a parameter."""
    if start != 0 and any(memory.maps is not None for memory in memories):
        raise InputError(
            "start must be 0 for a system made by from_channels: its maps all begin at one start, "
            "and do not compose. Count its times from there."
        )


def check_markovian(memories: Sequence[Memory], name: str, reason: str) -> None:
    """Refuse a system with memory in the function ``name``, which needs a Lindblad equation."""
    if memories:
        raise InputError(f"{name} cannot take a system that {memories[0].cause}: {reason}")


def warn_of_fresh_baths(evolutions: Iterable[tuple[Sequence[Memory], Sequence[int]]]) -> None:
    """Warn if the same bath or maps act twice on a wire. Each evolution comes with its wires."""
    earlier: dict[int, set[object]] = defaultdict(set)
    for memories, wires in evolutions:
        sources = {source for memory in memories for source in memory.sources}
        if any(not sources.isdisjoint(earlier[wire]) for wire in wires):
            warn_caller(
                f"A system that {memories[0].cause} evolves a second time in this circuit. That "
                "starts its bath afresh, with no memory of the first evolution, so the two do not "
                "add up to one longer one. Use one evolution, with any pulses as a drive."
            )
            return
        for wire in wires:
            earlier[wire] |= sources
