"""The primitives that are used when the user names none."""

from __future__ import annotations

import time
from itertools import islice
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult

from ... import limits
from ...circuit.dense import count_numbers
from ...results.records import Pub
from ...simulator.estimator import estimate, estimation_work
from ...simulator.sampler import sample, sampling_work
from ...simulator.work import PER_SECOND, Watch
from ...target.default import DEFAULT_ESTIMATOR, DEFAULT_SAMPLER, PORTABLE_ESTIMATOR
from .base import LocalAdapter

_GLANCE = PER_SECOND
"""The work that trials may take for the estimate of one run."""
_LONG = 10 * PER_SECOND
_CLOSE_SECONDS = 8
"""Before a long run, the time for trials of its hardest PUBs."""
_LOOKED_AT = 16
"""After so many PUBs, one is taken to cost what another of its size did."""


class DefaultAdapter(LocalAdapter):
    """With ``portable``, PUBs are planned so that any of Aer's primitives could run them too."""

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
        """An estimate for each task."""
        work_of = sampling_work if self.is_sampler else estimation_work
        pubs = [pub for task in tasks for pub in task]
        by_size: dict[tuple[int, ...], float] = {}
        works = []
        for position, pub in enumerate(pubs):
            rows = max(pub.parameter_values.size, 1)
            each = (pub.shots or 0) if self.is_sampler else pub.observables.size
            size = pub.circuit.num_qubits, len(pub.circuit), count_numbers(pub) // rows, each
            if position < _LOOKED_AT or size not in by_size:
                by_size[size] = work_of(pub, _GLANCE / len(pubs)) / rows
            works.append(by_size[size] * rows)
        if _LONG < sum(works) <= limits.WORK:
            # Bonds that outgrow their limit should be refused now, and not after a promise.
            deadline = time.monotonic() + _CLOSE_SECONDS
            for position in np.argsort(works)[::-1][:_LOOKED_AT]:
                left = deadline - time.monotonic()
                if left <= 0:
                    break
                closer = work_of(pubs[position], left * PER_SECOND)
                if closer == works[position]:
                    # The first look was enough, and so it will have been for easier PUBs.
                    break
                works[position] = closer
        remaining = iter(works)
        return [sum(islice(remaining, len(task))) for task in tasks]
