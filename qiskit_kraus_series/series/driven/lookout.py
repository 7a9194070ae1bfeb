"""A closer look for pulses that fall between a scan's samples.

It only proposes times to sample. Its budgets count calls and not seconds, so results repeat.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ...exceptions import KrausSeriesError
from ...systems.varying.coefficients import Coefficient
from .sampling import all_at_once, one_by_one

# Times in a whole run, for a function that is: busy, mostly idle, the same at every sample.
_WITH_ARRAYS = (2**16, 2**20, 2**22)
_WITH_NUMBERS = (0, 2**16, 2**18)
_WITH_OPERATORS = (0, 2**14, 2**14)
_CHUNK = 2**14
_OPERATOR_CHUNK = 2**12
"""Few enough that the entries of an operator share its evaluations."""
_PROPOSALS = 256
"""The most places that one chunk proposes."""
_LADDER = np.geomspace(2.0**-32, 2.0**-8, 512)
"""Distances from the ends of a run, as shares of it: a late pulse tends to be near the end."""
_AHEAD = 64
"""A function that acts within this many lengths of the run is not reported as zero."""

_witnesses: dict[int, float] = {}
"""By a function's id, a time at which it was not zero. That is checked again before use."""


class Lookout:
    """Looks at each stretch of one run once, however many scans cover it."""

    def __init__(self) -> None:
        self._begin(0.0, 0.0)

    def _begin(self, start: float, whole: float) -> None:
        self._low = self._high = start
        self._whole = whole
        self._proposed = np.zeros(0)
        self._spacings: dict[str, float] = {}
        self._settled: set[str] = set()

    def proposals(
        self, times: np.ndarray, samples: dict[Coefficient, np.ndarray], whole: float
    ) -> np.ndarray:
        """More times to sample among these, in a run of length ``whole``."""
        first, last = times[[0, -1]]
        if first == last:
            return np.zeros(0)
        slack = 1e-9 * whole
        if abs(whole - self._whole) > slack or not self._low <= first <= self._high + slack:
            self._begin(first, whole)
        if last > self._high + slack:
            # The entries of an operator that is a function as a whole have the same name.
            groups = defaultdict(list)
            for function in samples:
                if function.is_function and not len(function.knots):
                    groups[function.name].append(function)
            for group in groups.values():
                self._look(group, times, np.array([samples[f] for f in group]))
            self._high = last
            if self._high - self._low >= whole - slack:
                for group in groups.values():
                    self._warn_if_unseen(group)
        return self._proposed[(first < self._proposed) & (self._proposed < last)]

    def _look(self, group: list[Coefficient], times: np.ndarray, samples: np.ndarray) -> None:
        first, last, name = self._high, times[-1], group[0].name
        for function, values in zip(group, samples):
            self._note(function, times, values)
        changes = np.abs(np.diff(samples)).max(axis=0)
        idle = (changes <= 1e-12 * np.abs(samples).max()).mean() > 0.25
        share = (last - first) / self._whole
        if len(group) > 1:
            budgets, chunk = _WITH_OPERATORS, _OPERATOR_CHUNK
        elif all_at_once(group[0], np.linspace(first, last, 11)) is None:
            budgets, chunk = _WITH_NUMBERS, _CHUNK
        else:
            budgets, chunk = _WITH_ARRAYS, _CHUNK
        busy_budget, idle_budget, flat_budget = budgets
        budget = idle_budget if idle else busy_budget
        if not budget:
            return
        arrays = budgets is _WITH_ARRAYS
        found = self._search(group, np.array([first, last]), budget * share, chunk, arrays)
        if not len(found) and not changes.any() and share > 0.99 and flat_budget > budget:
            budget = flat_budget
            found = self._search(group, np.array([first, last]), budget * share, chunk, arrays)
        if idle and share > 0.99:
            offsets = (last - first) * _LADDER
            for ladder in (first + offsets, last - offsets):
                for function in group:
                    values = one_by_one(function, ladder)
                    self._note(function, ladder, values)
                    found = np.append(found, ladder[_outliers(values)])
        self._spacings[name] = max(self._whole / budget, self._spacings.get(name, 0))
        self._proposed = np.union1d(self._proposed, found)

    def _search(
        self, group: list[Coefficient], ends: np.ndarray, count: float, chunk: int, arrays: bool
    ) -> np.ndarray:
        """The times that stand out among ``count`` even ones."""
        chunks = int(np.ceil(count / chunk))
        found = [np.zeros(0)]
        for low, high in pairwise(np.linspace(ends[0], ends[1], chunks + 1)):
            times = np.linspace(low, high, int(count / chunks) + 8)
            for function in group:
                values = all_at_once(function, times) if arrays else None
                if values is None:
                    # One that takes arrays only here and there gets the smaller budget.
                    times = times[:: 16 if arrays and len(times) > 128 else 1]
                    values = one_by_one(function, times)
                self._note(function, times, values)
                found.append(times[_outliers(values)])
        return np.concatenate(found)

    def _note(self, function: Coefficient, times: np.ndarray, values: np.ndarray) -> None:
        if function.name not in self._settled and values.any():
            self._settled.add(function.name)
            if len(_witnesses) > 4096:
                _witnesses.clear()
            _witnesses[id(function.value)] = float(times[np.abs(values).argmax()])

    def _warn_if_unseen(self, group: list[Coefficient]) -> None:
        name = group[0].name
        if name in self._settled or any(map(_is_known_to_act, group)):
            return
        self._settled.add(name)
        if self._acts_later(group):
            return
        warnings.warn(
            f"{name} was zero wherever it was sampled: every {self._spacings[name]:.2g} from "
            f"t = {self._low:g} to {self._high:g}. If it holds a narrower pulse, put a time inside "
            "that pulse among those that you ask for. If it is meant to be zero, leave it out.",
            stacklevel=2,
        )

    def _acts_later(self, group: list[Coefficient]) -> bool:
        """Many times are worked through in batches, so the run may go on past what was asked."""
        count = _OPERATOR_CHUNK if len(group) > 1 else 4 * _CHUNK
        times = self._low + self._whole * np.geomspace(1, _AHEAD, count)
        for function in group:
            # Past the true end of the run, a function need not have a value.
            with suppress(KrausSeriesError), np.errstate(all="ignore"):
                if any(map(function.at, times.tolist())):
                    return True
        return False


def _is_known_to_act(function: Coefficient) -> bool:
    """Whether another part of the run, which has a lookout of its own, saw it act."""
    time = _witnesses.get(id(function.value))
    try:
        return time is not None and function.at(time) != 0
    except KrausSeriesError:  # The id may have passed to a function that has no value there.
        return False


def _outliers(values: np.ndarray) -> np.ndarray:
    """The places at and beside which values leave the curve of their neighbors."""
    if (values == values[0]).all():
        return np.zeros(0, dtype=int)
    bends = np.abs(np.diff(values, 4))
    threshold = max(1e-10 * np.abs(values).max(), 16 * np.median(bends[::16]))
    places = np.flatnonzero(bends > threshold)
    if len(places) > _PROPOSALS:
        width = -(-len(bends) // _PROPOSALS)
        cells = np.pad(bends, (0, width * _PROPOSALS - len(bends))).reshape(_PROPOSALS, width)
        places = np.intersect1d(places, cells.argmax(axis=1) + width * np.arange(_PROPOSALS))
    # A fourth difference spans five values.
    return np.unique(places[:, None] + np.arange(5))
