"""The Sampler for circuits with Lindblad evolutions."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.transpiler import PassManager

from ...exceptions import InputError
from ...planning.planner import Planner
from ...planning.pubs.samples import SamplerInput
from ...results.lookup import Results
from ...results.plan import KrausSeriesPlan
from ..execution.job import KrausSeriesJob
from .base import Arguments, Wrapper, way_to_wrap


class KrausSeriesSampler(Wrapper, BaseSamplerV2):
    """A Sampler for circuits that hold a :class:`.LindbladEvolution`.

    It returns exactly ``shots`` samples of the evolved state, in random order, in the circuit's
    own registers. That takes about ``shots`` times the total weight of the terms, which the
    metadata reports as ``shots_run``. If noise lets too few pass the filter, more are run.

    Args:
        sampler: Any V2 Sampler. By default Aer's.
        pass_manager: Run once on each term's circuit. If the sampler shows a backend with a
            coupling map, the default is Qiskit's preset for it.
        seed: For drawing terms and shuffling shots, and for the default sampler.
        executor: Any ``concurrent.futures.Executor``, to spread local simulation over.
        progress: Whether to show a bar. By default only for long runs on a terminal or in a
            notebook.

    Raises:
        InputError: If an argument has the wrong type, or an executor is given with Runtime.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_kraus_series import KrausSeriesSampler, LindbladEvolution, LindbladSystem
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(LindbladEvolution(LindbladSystem(None, [[[0, 1], [0, 0]]]), 1), [0])
        >>> circuit.measure_all()
        >>> (result,) = KrausSeriesSampler(seed=1).run([circuit], shots=4000).result()
        >>> round(result.data.meas.get_counts()["1"] / 4000, 1)  # exp(-1) stays excited
        0.4
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        *,
        pass_manager: PassManager | None = None,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise InputError(
                f"sampler must be a V2 Sampler, not {type(sampler).__name__}. "
                f"{way_to_wrap(sampler)}"
            )
        super().__init__(
            Arguments(
                primitive=sampler,
                is_sampler=True,
                pass_manager=pass_manager,
                seed=seed,
                executor=executor,
                progress=progress,
            )
        )

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesJob:
        """Sample the circuits' measurements.

        Args:
            pubs: Qiskit's Sampler PUBs, each a circuit or ``(circuit[, values[, shots]])``.
            shots: The number of samples, in PUBs that give none.

        Returns:
            The job, with one result for each PUB. Jobs for a device are submitted by then.

        Raises:
            InputError: If a PUB or the number of shots is malformed.
            KrausSeriesError: If an evolution has no route, passes a limit, or needs negative
                weights. On a simulator, the job's ``result`` may raise this instead.
        """
        call = self._begin_call()
        inputs = [SamplerInput.read(pub, shots, call.target) for pub in pubs]
        planner = call.planner(inputs)
        return call.start(planner, top_up=partial(_top_up, planner, inputs))

    def plan(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesPlan:
        """Work out what :meth:`run` would send to the sampler at first, without sending anything.

        Args:
            pubs: Sampler PUBs, as for :meth:`run`.
            shots: The number of samples, in PUBs that give none.

        Returns:
            The plan, which can be inspected, saved, and run by :meth:`submit`.

        Raises:
            InputError: If a PUB or the number of shots is malformed.
            KrausSeriesError: If an evolution has no route, passes a limit, or needs negative
                weights.
        """
        call = self._begin_call(portable=True)
        inputs = [SamplerInput.read(pub, shots, call.target) for pub in pubs]
        return call.checked(call.planner(inputs).plan())


def _top_up(
    planner: Planner, inputs: list[SamplerInput], plan: KrausSeriesPlan, inner: list[Any]
) -> Planner:
    """Return the planner of further shots, in place of those that a plan lost in the filter."""
    record = plan._record
    results = Results(record.submitted, inner, is_sampler=True)
    pubs = [pub.topped_up(earlier, results) for pub, earlier in zip(inputs, record.pub_records)]
    return planner.followed_by(pubs, plan)
