"""A system's baths or its given maps, as the blocks carry them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..forms import Form, as_entries
from ..hermitian import hermitian_part
from ..reading import Reading, is_operator_object, read_operator
from .environments import Environment, read_environment, require_qutip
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
    environments: Sequence[Any], couplings: Sequence[tuple[str, Reading]], as_matrices: bool
) -> Memory | None:
    """The baths that have any strength."""
    way_out = "Couple by L + L†, or give a loss without memory as jump_operators."
    known: dict[int, Environment | None] = {}
    baths = []
    for number, (given, (name, reading)) in enumerate(zip(environments, couplings)):
        coupling = hermitian_part(reading.form, reading.eps, name, way_out)
        if id(given) not in known:
            known[id(given)] = read_environment(given, f"the environment of baths[{number}]")
        environment = known[id(given)]
        if environment is not None and coupling.size:
            baths.append(Bath(environment, as_entries(coupling) if as_matrices else coupling))
    return Memory(tuple(baths)) if baths else None


def acting_on(memory: Memory, levels: np.ndarray) -> Memory | None:
    """Without the baths that cannot tell these basis states apart, and so leave them alone."""

    def acts(coupling: Form) -> bool:
        own = as_entries(coupling).renumbered(levels)
        return not own.is_diagonal or len(set(own.diagonal().tolist())) > 1

    return memory.only(n for n, coupling in enumerate(memory.couplings) if acts(coupling))
