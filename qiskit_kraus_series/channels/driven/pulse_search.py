"""A search for narrow pulses that fall between the samples of a scan.

It only proposes more times to sample. Its budgets count calls and not seconds, so results repeat.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ...exceptions import KrausSeriesError, warn_caller
from ...model.varying.coefficients import Coefficient
from .sampling import all_at_once, one_by_one

# The evaluations in a whole run, for a function that is busy, mostly idle, or the same at every
# sample. Cheaper kinds of call get more. A pulse narrower than the run over this count can be
# missed, and a larger count slows every driven run.
_WITH_ARRAYS = (2**16, 2**20, 2**22)
_WITH_NUMBERS = (0, 2**16, 2**18)
_WITH_OPERATORS = (0, 2**14, 2**14)
_CHUNK = 2**14
"""The times that are evaluated and compared together."""
_OPERATOR_CHUNK = 2**12
"""The size of a chunk for an operator that is a function as a whole. It is small enough that the
operator's entries share its cached evaluations."""
_PROPOSALS = 256
"""The most places that one chunk proposes, so that a noisy function cannot flood the scan."""
_NEAR_ENDS = np.geomspace(2.0**-32, 2.0**-8, 512)
"""Extra samples near both ends of a run, as shares of its length. A pulse after a long wait tends
to lie just before the last time asked."""
_AHEAD = 64
"""A function that acts within this many lengths of the run is not reported as zero."""

_nonzero_times: dict[int, float] = {}
"""A cache, by a function's id, of a time at which it was not zero. It is checked again before
use."""


class PulseSearch:
    """Searches each part of one run for pulses once, however many scans cover that part."""

    def __init__(self) -> None:
        self._begin(0.0, 0.0)

    def _begin(self, start: float, whole: float) -> None:
        """Forget the last run, and begin one of length ``whole``."""
        self._low = self._high = start
        self._whole = whole
        self._proposed = np.zeros(0)
        self._spacings: dict[str, float] = {}
        self._settled: set[str] = set()

    def proposals(
        self, times: np.ndarray, samples: dict[Coefficient, np.ndarray], whole: float
    ) -> np.ndarray:
        """More times to sample between the first and the last of the ``times``.

        ``samples`` holds each coefficient's values at those times, and ``whole`` is the length of
        the run.
        """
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
                self._search_group(group, times, np.array([samples[f] for f in group]))
            self._high = last
            if self._high - self._low >= whole - slack:
                for group in groups.values():
                    self._warn_if_unseen(group)
        return self._proposed[(first < self._proposed) & (self._proposed < last)]

    def _search_group(
        self, group: list[Coefficient], times: np.ndarray, samples: np.ndarray
    ) -> None:
        """Search the new part of the run in one function, or in all the entries of one operator."""
        first, last, name = self._high, times[-1], group[0].name
        for function, values in zip(group, samples):
            self._record_nonzero(function, times, values)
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
        found = self._outlying_times(group, np.array([first, last]), budget * share, chunk, arrays)
        if not len(found) and not changes.any() and share > 0.99 and flat_budget > budget:
            budget = flat_budget
            found = self._outlying_times(
                group, np.array([first, last]), budget * share, chunk, arrays
            )
        if idle and share > 0.99:
            offsets = (last - first) * _NEAR_ENDS
            for near_end in (first + offsets, last - offsets):
                for function in group:
                    values = one_by_one(function, near_end)
                    self._record_nonzero(function, near_end, values)
                    found = np.append(found, near_end[_outliers(values)])
        self._spacings[name] = max(self._whole / budget, self._spacings.get(name, 0))
        self._proposed = np.union1d(self._proposed, found)

    def _outlying_times(
        self, group: list[Coefficient], ends: np.ndarray, count: float, chunk: int, arrays: bool
    ) -> np.ndarray:
        """The times of the outliers among ``count`` even samples between the ``ends``."""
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
                self._record_nonzero(function, times, values)
                found.append(times[_outliers(values)])
        return np.concatenate(found)

    def _record_nonzero(self, function: Coefficient, times: np.ndarray, values: np.ndarray) -> None:
        """Record that a function acts, if any of these values is not zero."""
        if function.name not in self._settled and values.any():
            self._settled.add(function.name)
            if len(_nonzero_times) > 4096:
                _nonzero_times.clear()
            _nonzero_times[id(function.value)] = float(times[np.abs(values).argmax()])

    def _warn_if_unseen(self, group: list[Coefficient]) -> None:
        """Warn of a function that was zero at every sample, since a pulse may have been missed."""
        name = group[0].name
        if name in self._settled or any(map(_is_known_to_act, group)):
            return
        self._settled.add(name)
        if self._acts_later(group):
            return
        warn_caller(
            f"{name} was zero wherever it was sampled: every {self._spacings[name]:.2g} from "
            f"t = {self._low:g} to {self._high:g}. If it holds a narrower pulse, put a time inside "
            "that pulse among those that you ask for. If it is meant to be zero, leave it out."
        )

    def _acts_later(self, group: list[Coefficient]) -> bool:
        """Whether a function acts after the run, which may be only one batch of a longer one."""
        count = _OPERATOR_CHUNK if len(group) > 1 else 4 * _CHUNK
        times = self._low + self._whole * np.geomspace(1, _AHEAD, count)
        for function in group:
            # Past the true end of the run, a function need not have a value.
            with suppress(KrausSeriesError), np.errstate(all="ignore"):
                if any(map(function.at, times.tolist())):
                    return True
        return False


def _is_known_to_act(function: Coefficient) -> bool:
    """Whether the search of another part of the run saw this function differ from zero."""
    time = _nonzero_times.get(id(function.value))
    try:
        return time is not None and function.at(time) != 0
    except KrausSeriesError:  # The id may have passed to a function that has no value there.
        return False


def _outliers(values: np.ndarray) -> np.ndarray:
    """The indices at and beside which evenly spaced values leave the curve of their neighbors."""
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
