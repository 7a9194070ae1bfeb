"""The result of :func:`.simulate` and :func:`.correlation`: values or states over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.quantum_info import DensityMatrix

from ..exceptions import InputError, KrausSeriesError
from ..labels import by_qubits, shortened
from ..visualization.curves import plot_curves, plot_populations
from ..visualization.sites import plot_sites, sites_of

if TYPE_CHECKING:
    import pandas  # type: ignore[import-untyped]
    from matplotlib.axes import Axes

_MOST_SHOWN = 6
"""The most observables and times that a trajectory prints, so that it fits a line of a terminal."""
_GAP = "…"


class NoSuchRow(InputError, KeyError, IndexError):
    """A trajectory was indexed by a label or a position that it does not have."""

    def __str__(self) -> str:
        # A KeyError would show its message in quotes.
        return str(self.args[0])


class MissingPandas(KrausSeriesError, ImportError):
    """pandas is not installed."""


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Expectation values or states over time, in the order that the times were given.

    :func:`.simulate` and :func:`.correlation` return one. ``trajectory[label]`` or
    ``trajectory[position]`` is one observable's row of ``evs``.

    Attributes:
        times: The times; for a correlation, the delays.
        evs: Expectation values by (observable, time), complex if any observable is not Hermitian.
            For a correlation they are by (wait, delay).
        stds: Their standard errors; for a complex value, those of both parts in quadrature.
        states: If no observables were given, a ``DensityMatrix`` per time; otherwise ``None``.
        labels: A name for each observable: its key or its string, or else for Paulis their letters
            and qubits, as in ``"X0 Z3"``.
        metadata: The metadata of a :class:`.KrausSeriesEstimator`'s result, and two more keys.
            ``times_run`` counts the times at which circuits ran. ``classical_state`` is true if the
            state that the circuits prepare was solved for classically, as for a
            :func:`.correlation` in the steady state.

    Examples:
        A qubit that decays at rate 1 has ⟨Z⟩ = 1 - 2 exp(-t):

        >>> import numpy as np
        >>> from qiskit_kraus_series import LindbladSystem, simulate
        >>> decay = LindbladSystem(None, [np.array([[0, 1], [0, 0]])])
        >>> trajectory = simulate(decay, "1", [0, 1, 2], ["Z", "X"])
        >>> trajectory.labels, trajectory.evs.shape
        (('Z', 'X'), (2, 3))
        >>> trajectory["Z"].round(3)
        array([-1.   ,  0.264,  0.729])
    """

    times: np.ndarray
    evs: np.ndarray
    stds: np.ndarray
    states: list[DensityMatrix] | None
    labels: tuple[str, ...]
    metadata: dict[str, Any]

    def __getitem__(self, label: str | int) -> np.ndarray:
        """Return one observable's expectation values at all times.

        Args:
            label: One of ``labels``, or a position among them.

        Returns:
            That observable's row of ``evs``.

        Raises:
            KeyError: If there is no such row. The error is an ``IndexError`` too.
        """
        if self.states is not None:
            raise NoSuchRow("The trajectory holds no observables. Its states are in .states.")
        count = len(self.labels)
        if isinstance(label, (int, np.integer)) and -count <= label < count:
            return self.evs[label]
        if isinstance(label, str):
            if label in self.labels:
                return self.evs[self.labels.index(label)]
            for row, own in zip(self.evs, self.labels):
                if by_qubits(own) == by_qubits(label):
                    return row
        raise NoSuchRow(
            f"The trajectory has no row {label!r}. Give a position below {count}, or one of its "
            f"labels: {', '.join(_abridged(self.labels))}."
        )

    def to_dataframe(self) -> pandas.DataFrame:
        """Return the trajectory as a pandas table.

        Returns:
            A table indexed by time, with the columns ``label`` and ``label std`` for each
            observable. Without observables, its one column ``state`` holds the states.

        Raises:
            ImportError: If pandas is not installed.
        """
        try:
            import pandas
        except ImportError as error:
            raise MissingPandas("to_dataframe needs pandas: pip install pandas") from error
        index = pandas.Index(self.times, name="time")
        if self.states is not None:
            states = np.fromiter(self.states, dtype=object)
            return pandas.DataFrame({"state": states}, index=index)
        names, columns = [], []
        for label, values, errors in zip(self.labels, self.evs, self.stds):
            names += [label, f"{label} std"]
            columns += [values if values.imag.any() else values.real, errors]
        return pandas.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)

    def plot(self, *, reference: Any = None, ax: Axes | None = None) -> Axes:
        """Draw each observable with its error band; without observables, the level populations.

        More than ten real observables that differ only in their site become a map by site and time,
        unless there is a ``reference``.

        Args:
            reference: Values shaped like ``evs``, or a function of an array of times that gives
                them, drawn dashed.
            ax: Where to draw; by default in a new figure.

        Returns:
            The Matplotlib axes that were drawn on.

        Raises:
            ImportError: If Matplotlib is not installed.
            ValueError: If ``reference`` has the wrong shape.
        """
        if self.states is not None and reference is None:
            return plot_populations(self, ax=ax)
        if reference is None and not np.iscomplexobj(self.evs) and (sites := sites_of(self.labels)):
            return plot_sites(self.times, self.evs, self.stds, sites, ax)
        return plot_curves(self.times, self.evs, self.stds, self.labels, reference=reference, ax=ax)

    def __repr__(self) -> str:
        what = "states" if self.states is not None else ", ".join(_abridged(self.labels))
        title = f"<Trajectory of {what} at {len(self.times)} time(s)>"
        if self.states is not None:
            rows = {"purity": (np.real([state.purity() for state in self.states]), 0.0)}
        else:
            rows = dict(zip(self.labels, zip(self.evs, self.stds.max(axis=1, initial=0))))
        columns = _abridged(range(len(self.times)))
        table = [["time", *_cells(self.times, columns), ""]]
        for label in _abridged(list(rows)):
            if label == _GAP:
                table.append([_GAP, *[""] * len(columns), ""])
                continue
            values, error = rows[label]
            name = label if len(label) <= 24 else shortened(by_qubits(label), 24)
            table.append([name, *_cells(values, columns), f"± {error:.2g}" if error else ""])
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ("  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in table)
        return "\n".join([title, *(line.rstrip() for line in lines)])


def _abridged(items: Sequence[Any]) -> list[Any]:
    """Return all the items if they are few, and otherwise the first ones, a gap and the last."""
    if len(items) <= _MOST_SHOWN:
        return list(items)
    return [*items[: _MOST_SHOWN - 2], _GAP, items[-1]]


def _cells(values: np.ndarray, columns: list[Any]) -> list[str]:
    # Rounding would fill a row with noise.
    floor = 1e-9 * np.abs(values[np.isfinite(values)]).max(initial=0)
    real, imag = (np.where(np.abs(part) < floor, 0, part) for part in (values.real, values.imag))
    values = real + 1j * imag if imag.any() else real
    return [_GAP if column == _GAP else f"{values[column]:.4g}" for column in columns]
