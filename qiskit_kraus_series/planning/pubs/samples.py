"""Planning Sampler PUBs: terms drawn by weight, at first and whenever more shots are needed."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.primitives import SamplerPub

from ...exceptions import InputError, KrausSeriesError
from ...results.lookup import Results
from ...results.reconstruction import passing
from ...results.records import REGISTER, Forwarded, PlanRecord, PubRecord, Samples
from ...synthesis.request import Goal
from ..allocation import pooled
from ..circuits.assembly import Measurement
from ..circuits.fanout import fan_out
from ..draft import Draft
from ..program import Program
from ..selection import sample, totals
from ..settings import Capabilities
from ..slots import CLASSICAL, Slots
from ..stages import in_stages, merge_metadata, place_slots
from .sizes import check_shots, check_size

_ROUNDS = 4
_LEAST_YIELD = 0.05
"""The share of the expected shots below which the filter is taken to be broken."""
_MEASURED = [((CLASSICAL, "X"),)]


@dataclass(frozen=True, eq=False)
class SamplerInput:
    """A checked PUB."""

    pub: SamplerPub
    program: Program
    shots: int

    @classmethod
    def read(
        cls, pub_like: Any, shots: int | None, primitive: Capabilities, manager: Any
    ) -> SamplerInput:
        pub = SamplerPub.coerce(pub_like, shots)
        shots = int(pub.shots or primitive.default or 1024)
        check_size(pub)
        check_shots(shots, pub.size)
        program, registers = Program.read(pub, primitive, manager), pub.circuit.cregs
        if any(points.times.min(initial=0) < 0 for points in program.points.values()):
            raise _signed("time is negative")
        if program.channels and (not registers or any(r.name == REGISTER for r in registers)):
            raise InputError(
                f"The circuit must measure into a classical register not named {REGISTER!r}. "
                "Call measure_all(), for example."
            )
        return cls(pub, program, shots)


def _signed(cause: str) -> InputError:
    return InputError(f"{cause}, and signed weights give no samples. Use KrausSeriesEstimator.")


def plan_samples(inputs: list[SamplerInput], draft: Draft) -> Iterator[None]:
    for one in inputs:
        record = yield from _plan(one, draft, np.full(len(one.program.values), one.shots))
        draft.record.pub_records.append(record)


def plan_more(
    inputs: list[SamplerInput], base: PlanRecord, inner: list[Any], draft: Draft
) -> Iterator[None]:
    """Ask for the shots that the filter has taken from an earlier plan."""
    results = Results(base.submitted, inner, True)
    for one, record in zip(inputs, base.pub_records):
        recipe = record.recipe
        kept = np.array(
            [len(shots) for _, shots in passing(recipe, results)]
            if isinstance(recipe, Samples)
            else []
        )
        if isinstance(recipe, Samples) and (kept < one.shots).any():
            if len(record.rows) > _ROUNDS or kept.min() < _LEAST_YIELD * one.shots:
                raise KrausSeriesError(
                    f"Only {kept.min()} of the {one.shots} shots asked for passed the ancilla "
                    'filter, so no more were run. Use dilation="stinespring", which has no filter, '
                    "a higher order, or less noisy qubits."
                )
            more = yield from _plan(one, draft, np.maximum(one.shots - kept, 0) * one.shots / kept)
            joined: dict[str, Any] = {
                name: np.concatenate([getattr(recipe, name), getattr(more.recipe, name)])
                for name in ("rows", "bindings", "counts")
            }
            record = PubRecord(replace(recipe, **joined), record.rows + more.rows, record.metadata)
        draft.record.pub_records.append(record)


def _plan(one: SamplerInput, draft: Draft, wanted: np.ndarray) -> Generator[None, None, PubRecord]:
    """Ask for shots of which ``wanted`` per binding will pass the filter."""
    program, first_row = one.program, draft.num_rows
    metadata = {"circuit_metadata": program.circuit.metadata, "truncation_error": 0.0}
    if program.plain is not None:
        circuit, _, values = draft.cache.assembler(program, draft.settings).unchanged(program)
        row = draft.forward(SamplerPub(circuit, values, one.pub.shots))
        return PubRecord(Forwarded(row), [[first_row, draft.num_rows]], metadata)
    entries = [np.zeros((3, 0), dtype=int)]

    def plan(bindings: np.ndarray, goal: Goal) -> None:
        slots = place_slots(draft, program, bindings, replace(goal, signed=False), _MEASURED)
        rows, own, counts = _request(draft, slots, wanted[bindings])
        entries.append(np.array([rows, bindings[own], counts], dtype=int))
        merge_metadata(metadata, slots.metadata(goal.precision))

    yield from in_stages(draft, program, np.flatnonzero(wanted), one.shots**-0.5, plan)
    registers = {register.name: len(register) for register in program.circuit.cregs}
    rows, bindings, counts = np.hstack(entries)
    seed = int(draft.rng.integers(2**63))
    recipe = Samples(list(program.shape), one.shots, registers, rows, bindings, counts, seed)
    return PubRecord(recipe, [[first_row, draft.num_rows]], metadata)


def _request(draft: Draft, slots: Slots, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each entry, its row, its binding and its shots."""
    (cone,) = slots.cones(_MEASURED)
    if totals(slots, cone)[1].max() > 1 + 1e-12:
        raise _signed("A rate is negative (allow_negative_rates), or steps are extrapolated")
    if slots.num_filters(cone):
        # Five standard deviations, and 5% for noise, make a second round rare.
        wanted = 1.05 * wanted + 5 * np.sqrt(wanted) + 10
        selection = sample(slots, cone, lambda total, _: total * wanted, draft.rng)
    else:
        selection = sample(slots, cone, lambda *_: wanted, draft.rng)
    counts, rows = np.rint(selection.counts), np.zeros(len(selection.terms), dtype=int)
    measurement = Measurement((), tuple(slot.factor.num_filters for slot in slots.slots))
    assembler = draft.cache.assembler(slots.program, draft.settings)
    for sweep in fan_out(slots, [selection], [None], draft.settings.pass_manager is not None):
        built = assembler.build(slots.slots, sweep.templates, None, measurement)
        for entries, at in sweep.served.values():
            table = sweep.values[at][:, built.columns]
            needs = pooled(counts[entries], table, selection.bindings[entries])
            rows[entries] = draft.add(built.circuit, table, needs)
    return rows, selection.bindings, counts
