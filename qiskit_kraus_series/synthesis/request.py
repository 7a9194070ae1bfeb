"""What a route is asked for: the user's options, the target, and what is read afterwards."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from ..circuit.sketch import Sketch
from ..device.target.default import PORTABLE_ESTIMATOR
from ..device.target.description import TargetDescription
from ..exceptions import KrausSeriesError
from ..model.analysis import DEFAULT_TOLERANCE
from ..model.varying.points import Points

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class RouteCache:
    """What the routes have computed for one evolution, kept from one stage of a run to the next."""

    def __init__(self) -> None:
        self._results: dict[tuple[object, Hashable], object] = {}

    def once(
        self,
        key: Hashable,
        function: Callable[_Arguments, _Result],
        *args: _Arguments.args,
        **kwargs: _Arguments.kwargs,
    ) -> _Result:
        """Return ``function(*args, **kwargs)``, computed only at the first call with this key.

        Each function has keys of its own. A key must hold all that can change the result.
        """
        if (function, key) not in self._results:
            self._results[function, key] = function(*args, **kwargs)
        return cast(_Result, self._results[function, key])


@dataclass(frozen=True, kw_only=True)
class Options:
    """One block's share of a :class:`.KrausSeriesEvolution`.

    ``weight_one`` asks for one Stinespring circuit. It is set by ``dilation="stinespring"``, or by
    planning under ``"auto"``. ``paper`` asks for the paper's construction.
    """

    method: str = "auto"
    order: int | None = None
    steps: tuple[int, ...] | None = None
    tolerance: float = DEFAULT_TOLERANCE
    dilation: str = "auto"
    weight_one: bool = False
    max_ancillas: int | None = None
    paper: bool = False


@dataclass(frozen=True, kw_only=True)
class ChannelReading:
    """What is known of the state before the channel, and what is done with it after.

    Attributes:
        precision: That of the run; 0 if it is exact, and then terms cannot be drawn at random.
        string_weight: The most qubits of the evolution that a measured Pauli string covers, once
            everything that comes later has spread it.
        magnification: The factor by which signed weights, before or after, magnify an error here.
        from_level: True if the channel starts from a basis state, or a mixture of those.
        only_z: True if those strings hold only Z on the block's qubits, and no gate comes between.
        in_z: True if, besides, we read those qubits as bits, and so can rename the outcomes.
        allows_signs: False if samples are wanted, which negative weights cannot give.
        mitigate: As the Estimator was told.
        slope_error: If derivatives are taken, the step error that an exact run aims for; else 0.
    """

    precision: float = 0.0
    string_weight: int = 2
    magnification: float = 1.0
    from_level: bool = False
    only_z: bool = False
    in_z: bool = False
    allows_signs: bool = True
    mitigate: bool | str = False
    slope_error: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """For the channel of one block.

    Attributes:
        cache: What the run's earlier stages have computed, by block.
        points: Where the channel is wanted; ``None`` asks only what fits at all times.
        all_points: Those of all stages, if derivatives are taken: they must get the same steps.
        spare_points: How many points at the end are not run, and only shape the templates.
        reusable: True if templates should fit other times too.
        room: The block's share of the device's idle qubits.
        is_last: True if no other exact route is left, so that a long series is worth summing.
        threshold, allowance: Those of a :class:`Sketch`.
    """

    options: Options = Options()
    target: TargetDescription = PORTABLE_ESTIMATOR
    reading: ChannelReading = ChannelReading()
    cache: RouteCache = field(default_factory=RouteCache)
    points: Points | None = None
    all_points: Points | None = None
    expected_points: Points | None = None
    spare_points: int = 0
    reusable: bool = False
    room: float = math.inf
    is_last: bool = True
    threshold: float = 0.0
    allowance: float = 0.0

    def with_options(self, **changes: Any) -> Request:
        return replace(self, options=replace(self.options, **changes))

    def with_reading(self, **changes: Any) -> Request:
        return replace(self, reading=replace(self.reading, **changes))

    @property
    def key(self) -> Hashable:
        """Everything in the request that a block's expansion can depend on."""
        points = self.at.table.tobytes(), self.deciding.at.table.tobytes()
        return points, self.options, self.reading, self.target, self.reusable, self.room

    @property
    def deciding(self) -> Request:
        """The request by which steps are chosen."""
        return self if self.all_points is None else replace(self, points=self.all_points)

    @property
    def at(self) -> Points:
        assert self.points is not None
        return self.points

    @property
    def times(self) -> np.ndarray:
        return self.at.times

    @property
    def longest(self) -> float | None:
        return None if self.points is None else float(np.abs(self.times).max())

    @property
    def runs_backward(self) -> bool:
        """Whether the channel is wanted at a negative time."""
        return self.points is not None and bool(self.times.min() < 0)

    @property
    def max_ancillas(self) -> float:
        """The most that a term should take: the user's limit, or else what there is room for."""
        if self.options.max_ancillas is not None:
            return self.options.max_ancillas
        return max(self.room, 1)

    def ancillas(self, num_qubits: int) -> tuple[int, ...]:
        """The wires that a term may use as ancillas."""
        count = int(min(self.max_ancillas, num_qubits))
        return tuple(range(num_qubits, num_qubits + count))

    def require(self, count: int) -> None:
        """Refuse a term that cannot do with fewer ancillas than the user allows."""
        allowed = self.options.max_ancillas
        if allowed is not None and count > allowed:
            raise KrausSeriesError(
                f"A term needs {count} ancilla(s), but max_ancillas={allowed}. Raise it; "
                'with method="auto" and dilation="sz-nagy", one is always enough.'
            )

    def sketch(self, num_qubits: int, num_rows: int) -> Sketch:
        return Sketch(num_qubits, num_rows, self.threshold, self.allowance)
