"""What a route is asked for: the user's options, the target, and how the state is then read."""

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
    """The settings of a :class:`.KrausSeriesEvolution`, as they apply to one of its blocks.

    Attributes:
        tolerance: This block's share of the probability that may be dropped.
        weight_one: Whether one Stinespring circuit is wanted in place of a sum of filtered terms.
            It is set by ``dilation="stinespring"``, or by planning under ``"auto"``.
        paper: Whether the user asked for ``construction="paper"``.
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
    """What is known of the state before a channel, and how the state is read after it.

    Attributes:
        precision: The standard error that the run aims for. It is 0 in an exact run, whose terms
            cannot be sampled.
        string_weight: The most qubits of the evolution that a measured Pauli string covers, once
            it is taken back through everything that comes later.
        magnification: The factor by which signed weights elsewhere in the circuit magnify an
            error of this channel.
        from_level: Whether the channel starts from a basis state, or a mixture of basis states.
        only_z: Whether the block's qubits are measured only in Z, with no gate in between.
        in_z: Whether ``only_z`` holds and the qubits are read as bits on a Sampler, so that a
            permutation of levels can be left to the classical processing.
        in_frame: Whether nothing but Pauli strings are measured on the block's qubits, with no gate
            in between, and none is heavier in the Clifford frame of the block's jumps.
        allows_signs: Whether weights may be negative. They may not if samples are wanted.
        mitigate: The Estimator's ``mitigate`` argument.
        slope_error: The Trotter error that an exact run aims for if derivatives are taken, and
            otherwise 0.
    """

    precision: float = 0.0
    string_weight: int = 2
    magnification: float = 1.0
    from_level: bool = False
    only_z: bool = False
    in_z: bool = False
    in_frame: bool = False
    allows_signs: bool = True
    mitigate: bool | str = False
    slope_error: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """Everything that a route may know when it expands the channel of one block into terms.

    A *point* is a start time, the values of the system's parameters, and a duration.

    Attributes:
        options: The user's settings.
        target: The primitive that will run the circuits.
        reading: What comes before the channel, and how the state is read after it.
        cache: What the routes have computed in earlier stages of the run.
        points: Where the channel is wanted. ``None`` asks only what would fit at all times.
        all_points: If derivatives are taken, the points of the whole PUB, which must all get the
            same Trotter steps.
        expected_points: The points of this stage and the others, for a route that is cheaper if
            it solves for them all at once.
        spare_points: How many of the last points are not run, and only shape the templates.
        reusable: Whether the templates should fit other times too, to spare a later transpilation.
        room: The block's share of the device's idle qubits.
        is_last: Whether no other exact route is left, so that even a long series is worth summing.
        threshold: The angle below which a :class:`.Sketch` may leave a rotation out.
        allowance: The most that the angles which it leaves out may add up to.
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
        """Return the request with these fields of its options replaced."""
        return replace(self, options=replace(self.options, **changes))

    def with_reading(self, **changes: Any) -> Request:
        """Return the request with these fields of its reading replaced."""
        return replace(self, reading=replace(self.reading, **changes))

    @property
    def key(self) -> Hashable:
        """Everything in the request that a block's expansion can depend on."""
        points = self.at.table.tobytes(), self.deciding.at.table.tobytes()
        return points, self.options, self.reading, self.target, self.reusable, self.room

    @property
    def deciding(self) -> Request:
        """The request by which Trotter steps are chosen: for derivatives, at all the points."""
        return self if self.all_points is None else replace(self, points=self.all_points)

    @property
    def at(self) -> Points:
        """The points, for code that is reached only when there are some."""
        assert self.points is not None
        return self.points

    @property
    def times(self) -> np.ndarray:
        """The duration of the evolution at each point."""
        return self.at.times

    @property
    def longest(self) -> float | None:
        """The largest absolute duration, or ``None`` if no points are given."""
        return None if self.points is None else float(np.abs(self.times).max())

    @property
    def runs_backward(self) -> bool:
        """Whether the channel is wanted at a negative time."""
        return self.points is not None and bool(self.times.min() < 0)

    @property
    def max_ancillas(self) -> float:
        """The most ancillas that a term should take: the user's limit, or else the room."""
        if self.options.max_ancillas is not None:
            return self.options.max_ancillas
        return max(self.room, 1)

    def ancillas(self, num_qubits: int) -> tuple[int, ...]:
        """Return the wires that a term on so many qubits may use as ancillas."""
        count = int(min(self.max_ancillas, num_qubits))
        return tuple(range(num_qubits, num_qubits + count))

    def require(self, count: int) -> None:
        """Raise if a term needs ``count`` ancillas and the user allows fewer."""
        allowed = self.options.max_ancillas
        if allowed is not None and count > allowed:
            raise KrausSeriesError(
                f"A term needs {count} ancilla(s), but max_ancillas={allowed}. Raise it; "
                'with method="auto" and dilation="sz-nagy", one is always enough.'
            )

    def sketch(self, num_qubits: int, num_rows: int) -> Sketch:
        """Return an empty sketch that may leave out the small rotations allowed here."""
        return Sketch(num_qubits, num_rows, self.threshold, self.allowance)
