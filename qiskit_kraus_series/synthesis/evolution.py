"""The settings that turn an evolution into a series of circuits."""

from __future__ import annotations

from collections.abc import Set
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .. import limits
from ..circuit.evolution import LindbladEvolution
from ..exceptions import InputError, KrausSeriesError
from ..series.operators import SeriesTooLong
from ..systems.analysis import DEFAULT_TOLERANCE
from ..systems.blocks import Block
from ..systems.numbers import read_choice, read_count, read_real
from ..systems.routes import Route, routes
from ..systems.system import LindbladSystem, blocks_of
from .factors import Expansion
from .matrix_blocks import expand_matrices, typical_time
from .options import Options
from .pauli_blocks import expand_paulis
from .series import KrausSeries

_TERMS_WORTH_TRYING = 512
"""Where a closed form is abandoned if the numeric route can take over."""


@dataclass(frozen=True, kw_only=True)
class KrausSeriesEvolution:
    """How a :class:`.LindbladEvolution` becomes circuits.

    Args:
        method: ``"series"``, ``"fused"``, ``"pauli"``, ``"numeric"``, or ``"auto"`` for the
            cheapest that is exact, block by block.
        order: Cut the series after this many jumps in the whole system, which is then not split
            into blocks. The result has a trace below 1.
        tolerance: Without ``order``, the bound on the dropped probability.
        dilation: ``"sz-nagy"`` for a filtered circuit per Kraus operator, or ``"stinespring"``
            for one deeper circuit of weight 1.
        max_ancillas: The most ancillas that a term may use for one block.
        construction: ``"default"``, or ``"paper"`` for the paper's binary-coded diagonals and
            chains of decrements in Sz.-Nagy terms.
    """

    method: str = "auto"
    order: int | None = None
    tolerance: float = DEFAULT_TOLERANCE
    dilation: str = "sz-nagy"
    max_ancillas: int | None = None
    construction: str = "default"

    def __post_init__(self) -> None:
        read_choice(self.method, "method", ("auto", "series", "fused", "pauli", "numeric"))
        read_choice(self.dilation, "dilation", ("sz-nagy", "stinespring"))
        read_choice(self.construction, "construction", ("default", "paper"))
        for name in ("order", "max_ancillas"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_count(getattr(self, name), name))
        object.__setattr__(self, "tolerance", read_real(self.tolerance, "tolerance"))
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")
        if self.dilation == "stinespring" and (
            self.order is not None or self.construction == "paper"
        ):
            raise InputError(
                'dilation="stinespring" keeps the trace and has no circuit in the paper, so it '
                'takes neither order nor construction="paper". Use dilation="sz-nagy" for those.'
            )

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments that rebuild this object."""
        return asdict(self)

    def synthesize(self, evolution: LindbladEvolution) -> KrausSeries:
        """The series of an evolution with a numeric time, by this object's settings."""
        if not isinstance(evolution, LindbladEvolution):
            raise InputError(
                f"evolution must be a LindbladEvolution, not {type(evolution).__name__}."
            )
        if evolution.is_parameterized():
            raise InputError(
                f"The evolution's time is the unbound parameter {evolution.time}. Give a number, "
                "or sweep it with KrausSeriesEstimator."
            )
        expansion = expand(self, evolution.system, np.array([float(evolution.time)]))
        return KrausSeries(expansion, evolution.num_qubits)


def expand(
    synthesis: KrausSeriesEvolution,
    system: LindbladSystem,
    times: np.ndarray,
    reusable: bool = False,
    measured: Set[int] = frozenset(),
) -> Expansion:
    """Templates, angles and weights for all the times together.

    With ``reusable`` the templates are drawn to fit other times too. ``measured`` holds the
    qubits that are read in Z right after the evolution.
    """
    blocks = blocks_of(system, split=synthesis.order is None)
    tolerance = synthesis.tolerance / max(len(blocks), 1)
    parts = []
    for block in blocks:
        options = Options(
            synthesis.max_ancillas,
            synthesis.construction == "paper",
            measured=all(qubit in measured for qubit in block.qubits),
        )
        parts.append(_expand_block(synthesis, block, times, tolerance, reusable, options))
    return Expansion(
        [factor for part in parts for factor in part.factors],
        sum((part.error for part in parts), np.zeros(len(times))),
        [route for part in parts for route in part.routes],
    )


def _expand_block(
    synthesis: KrausSeriesEvolution,
    block: Block,
    times: np.ndarray,
    tolerance: float,
    reusable: bool,
    options: Options,
) -> Expansion:
    order, stinespring = synthesis.order, synthesis.dilation == "stinespring"

    def attempt(route: Route, most_terms: int) -> Expansion:
        if route is Route.PAULI:
            return expand_paulis(block, times, order, stinespring, options)
        if times.min() < 0:
            raise KrausSeriesError('A negative time needs method="pauli" or "auto".')
        rest = (len(times), tolerance, order, stinespring, options, most_terms)
        if reusable and order is None and (extra := typical_time(block, route)):
            # A limit that only the extra time passes is no reason to refuse.
            with suppress(KrausSeriesError):
                return expand_matrices(block, route, np.append(times, extra), *rest)
        return expand_matrices(block, route, times, *rest)

    *preferred, last = routes(block, synthesis.method, np.abs(times).max(), tolerance, order)
    for route in preferred:
        with suppress(SeriesTooLong):
            most = _TERMS_WORTH_TRYING if order is None else limits.SERIES_TERMS
            return attempt(route, max(most, 1 << min(block.num_qubits, limits.LADDER_QUBITS)))
    return attempt(last, limits.SERIES_TERMS)
