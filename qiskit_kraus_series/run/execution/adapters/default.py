"""The adapter for the package's own simulator, which runs when the user names no primitive."""

from __future__ import annotations

import time
from itertools import islice
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult

from .... import limits
from ....circuit.dense import count_numbers
from ....device.target.default import DEFAULT_ESTIMATOR, DEFAULT_SAMPLER, PORTABLE_ESTIMATOR
from ....results.records import Pub
from ...simulator.estimator import estimate, estimation_work
from ...simulator.sampler import sample, sampling_work
from ...simulator.work import PER_SECOND, Watch
from .base import LocalAdapter

_QUICK_TRIAL_WORK = PER_SECOND
"""The work, a second's worth, that all trial runs may take to estimate the work of a run."""
_LONG_RUN_WORK = 10 * PER_SECOND
"""Above this estimate, the hardest PUBs get longer trials, as short ones make all look cheap."""
_LONG_TRIAL_SECONDS = 8
"""The time for those longer trials. It stays below the ten seconds of the shortest such run."""
_MAX_TRIALS = 16
"""After this many PUBs, a PUB is assumed to cost as much as an earlier one of its size."""


class DefaultAdapter(LocalAdapter):
    """An adapter for the default Estimator or Sampler.

    With ``portable``, PUBs are planned so that any of Aer's primitives could run them too.
    """

    # One thread prepares circuits while Aer runs those of the other.
    threads = 2

    def __init__(self, is_sampler: bool, seed: Any, portable: bool) -> None:
        self.is_sampler = is_sampler
        self._seed = int(np.random.default_rng(seed).integers(2**31))
        if is_sampler:
            self.target = DEFAULT_SAMPLER
        else:
            self.target = PORTABLE_ESTIMATOR if portable else DEFAULT_ESTIMATOR

    def run(
        self, pubs: list[Pub], place: tuple[int, int], watch: Watch | None = None
    ) -> PrimitiveResult:
        run = sample if self.is_sampler else estimate
        results = []
        for position, pub in enumerate(pubs, place[1]):
            rng = np.random.default_rng([self._seed, place[0], position])
            results.append(run(pub, rng, watch or Watch()))
        return PrimitiveResult(results)

    def work(self, tasks: list[list[Pub]]) -> list[float]:
        """Estimate the work of each task from trial runs, in the units of ``simulator.work``."""
        work_of = sampling_work if self.is_sampler else estimation_work
        pubs = [pub for task in tasks for pub in task]
        by_size: dict[tuple[int, ...], float] = {}
        works = []
        for position, pub in enumerate(pubs):
            rows = max(pub.parameter_values.size, 1)
            each = (pub.shots or 0) if self.is_sampler else pub.observables.size
            size = pub.circuit.num_qubits, len(pub.circuit), count_numbers(pub) // rows, each
            if position < _MAX_TRIALS or size not in by_size:
                by_size[size] = work_of(pub, _QUICK_TRIAL_WORK / len(pubs)) / rows
            works.append(by_size[size] * rows)
        if _LONG_RUN_WORK < sum(works) <= limits.WORK:
            # A bond dimension that outgrows its limit should be refused before the long run starts.
            deadline = time.monotonic() + _LONG_TRIAL_SECONDS
            for position in np.argsort(works)[::-1][:_MAX_TRIALS]:
                left = deadline - time.monotonic()
                if left <= 0:
                    break
                refined = work_of(pubs[position], left * PER_SECOND)
                if refined == works[position]:
                    # The quick trial was enough, and so it will have been for easier PUBs.
                    break
                works[position] = refined
        remaining = iter(works)
        return [sum(islice(remaining, len(task))) for task in tasks]
