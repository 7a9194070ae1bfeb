"""Planning a Sampler PUB.

Each shot runs one term of the series, sampled by its weight. The shots that pass the ancilla filter
are then distributed as in the evolved state. If too few pass, more rounds are planned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.primitives import SamplerPub

from ...device.forecast.bias import Bias
from ...device.forecast.sums import SumEntries
from ...device.target.description import TargetDescription
from ...exceptions import InputError, KrausSeriesError
from ...model.numbers import without_operators
from ...model.observables import Word
from ...results.lookup import Results
from ...results.reconstruction import passing
from ...results.records import REGISTER, Forwarded, PubRecord, Samples
from ...synthesis.request import ChannelReading
from ..circuits.assembly import Blueprint, Measurement
from ..metadata import describe_stage, merge_metadata
from ..packing.draft import Demand
from ..program import Program
from ..selection import sample, totals
from ..slots import CLASSICAL, Slots
from . import device_error
from .base import Context, PlannedStage
from .runs import EntryDemand, RunRequester
from .sizes import check_shots, check_size

_ROUNDS = 4
"""The most rounds that follow the first, so that a noisy filter cannot spend shots without end."""
_LEAST_YIELD = 0.05
"""If less than this share of the shots asked for passes, the filter is taken to be broken."""


@dataclass(frozen=True, eq=False)
class SamplerInput:
    """A validated Sampler PUB, which the planner uses as a ``PubInput``.

    Attributes:
        pub: The user's PUB.
        program: Its circuit and parameter values.
        shots: The shots that the result must have at each binding.
        wanted: By binding, how many shots of this round should pass the filter.
        earlier: The record of the earlier rounds, to which this one adds.
    """

    pub: SamplerPub
    program: Program
    shots: int
    wanted: np.ndarray
    earlier: PubRecord | None = None

    @classmethod
    def read(cls, pub_like: Any, shots: int | None, target: TargetDescription) -> SamplerInput:
        """Validate a user's PUB. ``shots`` applies unless the PUB has its own."""
        if isinstance(pub_like, (tuple, list)):
            without_operators(pub_like[1:2], "parameter_values")
        pub = SamplerPub.coerce(pub_like, shots)
        shots = int(pub.shots or target.default or 1024)
        check_size(pub)
        check_shots(shots, pub.size)
        program, registers = Program.read(pub, target), pub.circuit.cregs
        if any(points.times.min(initial=0) < 0 for points in program.points.values()):
            raise _signed_weights_error("time is negative")
        if program.channels and (not registers or any(r.name == REGISTER for r in registers)):
            raise InputError(
                f"The circuit must measure into a classical register not named {REGISTER!r}. "
                "Call measure_all(), for example."
            )
        return cls(pub, program, shots, np.full(len(program.values), shots))

    def topped_up(self, earlier: PubRecord, results: Results) -> SamplerInput:
        """Return the PUB for another round, which makes up for the shots that the filter took."""
        wanted = np.zeros(len(self.wanted))
        if isinstance(earlier.recipe, Samples) and len(wanted):
            kept = np.array([len(shots) for _, shots in passing(earlier.recipe, results)])
            is_out_of_rounds = len(earlier.rows) > _ROUNDS and kept.min() < self.shots
            if is_out_of_rounds or kept.min() < _LEAST_YIELD * self.shots:
                raise KrausSeriesError(
                    f"Only {kept.min()} of the {self.shots} shots asked for passed the ancilla "
                    'filter, so no more were run. Use dilation="stinespring", which has no filter, '
                    "a higher order, or less noisy qubits."
                )
            wanted = np.maximum(self.shots - kept, 0) * self.shots / kept
        return replace(self, wanted=wanted, earlier=earlier)

    @property
    def reading(self) -> ChannelReading:
        return ChannelReading(precision=self.shots**-0.5, allows_signs=False)

    def groups(self, context: Context) -> list[np.ndarray]:
        if self.program.plain is not None or not self.wanted.any():
            return []
        return [np.flatnonzero(self.wanted)]

    def words(self, bindings: np.ndarray) -> list[Word]:
        """Return a string that stands for all classical bits, since they are what is read."""
        return [((CLASSICAL, "X"),)]

    def request_runs(self, bindings: np.ndarray, slots: Slots, context: Context) -> PlannedStage:
        """Sample a stage's terms and add their rows to the draft.

        The stage's ``part`` has three rows: the row number, the binding and the shots of each
        entry.
        """
        (cone,), wanted = slots.cones(self.words(bindings)), self.wanted[bindings]
        total, of_signs = totals(slots, cone)
        if of_signs.max() > 1 + 1e-12:
            raise _signed_weights_error(
                "A rate is negative (allow_negative_rates), or steps are extrapolated"
            )
        if slots.num_filters(cone):
            # Five standard deviations, and 5% for noise, make a second round rare.
            rates = 1.05 * wanted + 5 * np.sqrt(wanted) + 10
        else:
            rates = wanted / total
        selection = sample(slots, cone, rates, context.rng)
        counts, rows = np.rint(selection.counts), np.zeros(len(selection.terms), dtype=int)
        measurement = Measurement((), tuple(slot.factor.num_filters for slot in slots.slots))
        runs = RunRequester(context, slots)
        for sweep in runs.sweeps([selection]):
            built = runs.build(Blueprint(sweep.templates, measurement=measurement))
            for entries, at in sweep.entries_and_rows.values():
                demand = Demand(at, counts[entries], selection.pools(entries))
                runs.request(built, sweep.values, [EntryDemand(demand, rows, entries)])
        part = np.array([rows, bindings[selection.bindings], counts], dtype=int)
        sources, bias = context.draft.take_sources(), Bias()
        if self.earlier is None and device_error.is_noisy(context.target):
            shares = counts / np.bincount(selection.bindings, counts)[selection.bindings]
            sampled = SumEntries(rows, selection.bindings, shares * total[selection.bindings])
            bias = device_error.of_samples(sampled, sources, slots, bindings)
        return PlannedStage(part, describe_stage(slots, self.reading.precision, 0.0, [cone]), bias)

    def record(self, stages: list[PlannedStage], first_row: int, context: Context) -> PubRecord:
        program, draft, earlier = self.program, context.draft, self.earlier
        if earlier is not None and not stages:
            return earlier
        metadata = {"circuit_metadata": program.circuit.metadata, "truncation_error": 0.0}
        if program.plain is not None:
            circuit, _, values = context.cache.assembler(program, context.target).unchanged(program)
            row = draft.forward(SamplerPub(circuit, values, self.pub.shots))
            device_error.report([], metadata, context)
            return PubRecord(Forwarded(row), [[first_row, draft.num_rows]], metadata)
        if earlier is None:
            for stage in stages:
                merge_metadata(metadata, stage.metadata)
            device_error.report(stages, metadata, context)
            registers = {register.name: len(register) for register in program.circuit.cregs}
            seed, none = int(context.rng.integers(2**63)), np.zeros(0, dtype=int)
            empty = Samples(list(program.shape), self.shots, registers, none, none, none, seed)
            earlier = PubRecord(empty, [], metadata)
        recipe, parts = earlier.recipe, [stage.part for stage in stages]
        assert isinstance(recipe, Samples)
        rows, bindings, counts = np.hstack([[recipe.rows, recipe.bindings, recipe.counts], *parts])
        recipe = replace(recipe, rows=rows, bindings=bindings, counts=counts)
        return PubRecord(recipe, [*earlier.rows, [first_row, draft.num_rows]], earlier.metadata)


def _signed_weights_error(cause: str) -> InputError:
    return InputError(f"{cause}, and signed weights give no samples. Use KrausSeriesEstimator.")
