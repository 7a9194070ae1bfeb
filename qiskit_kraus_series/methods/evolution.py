"""The settings that turn an evolution into a series of circuits."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .. import limits
from ..circuit.evolution import LindbladEvolution, check_direction
from ..device.target.description import TargetDescription
from ..exceptions import InputError
from ..model.analysis import DEFAULT_TOLERANCE
from ..model.blocks import Block
from ..model.numbers import read_choice, read_count, read_real, without_operators
from ..model.system import LindbladSystem, blocks_of
from ..model.varying.points import Points
from ..synthesis.request import Options, Request
from .choice import expand, with_usable_rates
from .refusals import granted
from .series import KrausSeries

_ANY_SIMULATOR = TargetDescription(is_sampler=False)


@dataclass(frozen=True, kw_only=True)
class KrausSeriesEvolution:
    """The settings by which a :class:`.LindbladEvolution` becomes circuits.

    Args:
        method: ``"series"``, ``"fused"``, ``"pauli"``, ``"numeric"``, ``"steps"``, or
            ``"auto"`` for the least expected error, block by block. Without a device's noise that
            is the cheapest exact route, and Trotter steps only where there is none.
        order: The number of jumps in the whole system after which the series is cut. The system
            is then not split into blocks, and the result has a trace below 1.
        tolerance: Without ``order``, the bound on the dropped probability.
        dilation: ``"sz-nagy"`` for a filtered circuit per Kraus operator, ``"stinespring"``
            for one deeper circuit of weight 1, or ``"auto"`` for the first except where the terms
            or weights of several blocks or evolutions would multiply in a run.
        max_ancillas: The most ancillas that a term may use for one block.
        construction: ``"default"``, or ``"paper"`` for the paper's binary-coded diagonals and
            chains of decrements in Sz.-Nagy terms.
        steps: The number of Trotter steps, or several numbers to extrapolate over, wherever
            steps are taken. By default they are chosen for the precision asked.

    Raises:
        InputError: If a setting is out of range, or two settings exclude each other.

    Examples:
        >>> from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, LindbladSystem
        >>> decay = LindbladEvolution(LindbladSystem(None, [[[0, 1], [0, 0]]]), 1.0)
        >>> len(KrausSeriesEvolution().synthesize(decay))
        2
        >>> len(KrausSeriesEvolution(dilation="stinespring").synthesize(decay))
        1
    """

    method: str = "auto"
    order: int | None = None
    tolerance: float = DEFAULT_TOLERANCE
    dilation: str = "auto"
    max_ancillas: int | None = None
    construction: str = "default"
    steps: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        read_choice(self.method, "method", ("auto", "series", "fused", "pauli", "numeric", "steps"))
        read_choice(self.dilation, "dilation", ("auto", "sz-nagy", "stinespring"))
        read_choice(self.construction, "construction", ("default", "paper"))
        for name in ("order", "max_ancillas"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_count(getattr(self, name), name))
        object.__setattr__(self, "tolerance", read_real(self.tolerance, "tolerance"))
        if self.steps is not None:
            given = np.ravel(without_operators(self.steps, "steps")).tolist()
            counts = sorted(read_count(count, "steps", 1) for count in given)
            if not counts or len(set(counts)) < len(counts) or counts[-1] > limits.STEPS:
                raise InputError(
                    f"steps must be distinct counts up to the limit of {limits.STEPS}, not "
                    f"{self.steps!r}."
                )
            if self.method not in ("auto", "steps"):
                raise InputError(f'method="{self.method}" takes no steps. Use method="steps".')
            if len(counts) > 1 and self.dilation == "stinespring":
                raise InputError(
                    'Several steps need signed weights, which dilation="stinespring" has not.'
                )
            object.__setattr__(self, "steps", tuple(counts) if np.ndim(self.steps) else counts[0])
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
        """Turn an evolution into weighted circuits, by this object's settings.

        Args:
            evolution: An evolution without unbound parameters.

        Returns:
            The terms whose filtered circuits, weighted and summed, are the evolution's channel.

        Raises:
            InputError: If ``evolution`` is no :class:`.LindbladEvolution`, or has parameters.
            KrausSeriesError: If the method does not fit the system, or a size limit is passed.
        """
        if not isinstance(evolution, LindbladEvolution):
            raise InputError(
                f"evolution must be a LindbladEvolution, not {type(evolution).__name__}."
            )
        if evolution.is_parameterized():
            raise InputError(
                f"The evolution has unbound parameters, in {evolution.params}. Give numbers, "
                "or sweep them with KrausSeriesEstimator."
            )
        check_direction(evolution.system, evolution.time)
        points = Points(np.array([[evolution.start, evolution.time]], dtype=float))
        blocks, options = share_out(self, evolution.system)
        request = Request(options=options, target=_ANY_SIMULATOR, points=points)
        expansions = [
            granted(expand(with_usable_rates(block, request), request)).built for block in blocks
        ]
        return KrausSeries(expansions, evolution.num_qubits)


def share_out(
    synthesis: KrausSeriesEvolution | None, system: LindbladSystem
) -> tuple[list[Block], Options]:
    """Return the system's blocks, and the settings with one block's share of the tolerance."""
    synthesis = synthesis or KrausSeriesEvolution()
    blocks = blocks_of(system, split=synthesis.order is None)
    return blocks, Options(
        method=synthesis.method,
        order=synthesis.order,
        steps=(synthesis.steps,) if isinstance(synthesis.steps, int) else synthesis.steps,
        tolerance=synthesis.tolerance / max(len(blocks), 1),
        dilation=synthesis.dilation,
        weight_one=synthesis.dilation == "stinespring",
        max_ancillas=synthesis.max_ancillas,
        paper=synthesis.construction == "paper",
    )
