"""Telling the user how long a run takes: by a bar, or once in words where none is shown."""

from __future__ import annotations

import math
import sys
import warnings

from ..simulator.work import PER_SECOND, duration

_QUIET_SECONDS = 2
"""A bar that the user did not ask for appears only after this time, so short runs stay silent."""
_LONG_SECONDS = 60
"""Without a bar, a run that is expected to take longer than this warns once."""
_GRAIN = 2**-12
"""Parts of a circuit are counted in this unit, so that they add up without rounding."""


class Progress:
    """A progress bar that counts circuits. ``shown`` is the user's choice, or ``None`` for none.

    Without a choice, the bar appears in a terminal or a notebook.
    """

    def __init__(self, shown: bool | None) -> None:
        from tqdm import tqdm

        delay = 0 if shown else _QUIET_SECONDS
        self._warns = False
        if shown is None:
            shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
            self._warns = not shown
        if shown and "ipywidgets" in sys.modules:
            from tqdm.auto import tqdm
        self.shown = shown
        self._bar = tqdm(
            total=0, desc="Kraus series", unit="circuit", delay=delay, disable=not shown, miniters=0
        )
        self._expected = 0.0
        self._part = 0.0

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    @property
    def total(self) -> int:
        return self._bar.total

    @total.setter
    def total(self, circuits: int) -> None:
        self._bar.total = circuits

    def update(self, circuits: int) -> None:
        """Count circuits that have finished, in place of the part of them that was shown."""
        shown = min(self._part, circuits)
        self._part -= shown
        self._bar.update(circuits - shown if shown else circuits)

    def show_part(self, circuits: float) -> None:
        """Show how much is done of the work that is still running. The bar never goes back."""
        part = max(math.floor(circuits / _GRAIN) * _GRAIN, self._part)
        if part:
            # This makes tqdm round fractional counts to three digits.
            self._bar.unit_scale = True
            self._bar.update(part - self._part)
            self._part = part

    def expect(self, work: float) -> None:
        """Add work that is about to start, and warn once if the run will be long and has no bar."""
        self._expected += work
        if self._warns and self._expected > _LONG_SECONDS * PER_SECOND:
            self._warns = False
            warnings.warn(
                f"This simulation will take roughly {duration(self._expected)} of one core. Give "
                "the KrausSeriesEstimator or KrausSeriesSampler progress=True for a bar, or "
                "progress=False for silence.",
                stacklevel=2,
            )
