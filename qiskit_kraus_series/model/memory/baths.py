"""A system's baths or its given maps, as the blocks carry them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..forms import Form, as_entries
from ..hermitian import hermitian_part
from ..reading import Reading, is_operator_object, read_operator
from ..varying.drive import Sum
from .bohr import bohr_frequencies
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
    environment: Environment
    coupling: Form


@dataclass(frozen=True, eq=False)
class Memory:
    """Why no Lindblad equation describes a block: it has ``baths``, or its ``maps`` are given.

    ``peers`` counts the system's blocks with baths, whose errors can add up.
    """

    baths: tuple[Bath, ...] = ()
    maps: GivenMaps | None = None
    peers: int = 1

    @property
    def couplings(self) -> tuple[Form, ...]:
        return tuple(bath.coupling for bath in self.baths)

    @property
    def cause(self) -> str:
        """As errors name it."""
        return "has baths" if self.baths else "was made by from_channels"

    @property
    def sources(self) -> set[object]:
        """What two evolutions have in common if the second would remember the first."""
        if self.maps is not None:
            return {self.maps.digest}
        return {bath.environment.digest for bath in self.baths}

    def only(self, numbers: Iterable[int]) -> Memory | None:
        """With the baths of these numbers."""
        baths = tuple(self.baths[number] for number in numbers)
        return replace(self, baths=baths) if baths else None

    def mapped(self, change: Callable[[Any], Form]) -> Memory:
        baths = tuple(Bath(bath.environment, change(bath.coupling)) for bath in self.baths)
        return replace(self, baths=baths)

    def content(self) -> tuple[Any, ...]:
        baths = tuple((bath.environment.digest, bath.coupling.content()) for bath in self.baths)
        return baths, self.maps and self.maps.digest


def read_couplings(baths: Any) -> tuple[list[Any], list[tuple[str, Reading]]]:
    """The environments as they were given, and each coupling with its name."""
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
    couplings: Sequence[tuple[str, Reading]],
    as_matrices: bool,
    energy: Sum,
    hbar: float,
) -> Memory | None:
    """The baths that have any strength. ``energy`` holds the terms of the Hamiltonian."""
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
    """The numbers of the pairs that are read as one bath, since their correlation functions add.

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
    """Without the baths that cannot tell these basis states apart, and so leave them alone."""

    def acts(coupling: Form) -> bool:
        own = as_entries(coupling).renumbered(levels)
        return not own.is_diagonal or len(set(own.diagonal().tolist())) > 1

    return memory.only(n for n, coupling in enumerate(memory.couplings) if acts(coupling))
