"""How planning proceeds: by estimates, in few frames, and building only what is run."""

import traceback

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
)
from qiskit_kraus_series.methods.choice import choose
from qiskit_kraus_series.model.system import blocks_of
from qiskit_kraus_series.model.varying.points import Points
from qiskit_kraus_series.signed_sums import SignedSum
from qiskit_kraus_series.synthesis.lowering import stinespring, sz_nagy
from qiskit_kraus_series.synthesis.request import Request
from qiskit_kraus_series.synthesis.routes import closed_form

from ..cases import jaynes_cummings, oscillator, random_lindbladian, random_shift

LOWER = np.array([[0, 1], [0, 0]])


def decays(count):
    circuit = QuantumCircuit(count)
    circuit.x(range(count))
    for qubit in range(count):
        system = LindbladSystem(None, [(1 + qubit / 10) * LOWER])
        circuit.append(LindbladEvolution(system, 0.3), [qubit])
    return circuit


def test_a_route_is_at_most_ten_frames_from_plan(monkeypatch):
    depths, cut = [], closed_form.budget

    def counting(*args):
        frames = traceback.extract_stack()
        depths.append(sum("/qiskit_kraus_series/" in frame.filename for frame in frames))
        return cut(*args)

    monkeypatch.setattr(closed_form, "budget", counting)
    KrausSeriesEstimator().plan([(decays(10), "Z" * 10)])
    assert 0 < max(depths) <= 10


@pytest.mark.parametrize(("count", "unused"), [(2, stinespring), (10, sz_nagy)])
def test_only_the_dilation_that_runs_is_built(count, unused, monkeypatch):
    monkeypatch.delattr(unused, "dilate" if unused is sz_nagy else "dilate_together")
    result = KrausSeriesEstimator(AerSampler(seed=1)).run(
        [(decays(count), "Z" * count)], precision=0.03
    )
    expected = np.prod(1 - 2 * np.exp(-0.3 * (1 + np.arange(count) / 10) ** 2))
    assert result.result()[0].data.evs == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize(
    "case",
    [
        oscillator(2),
        oscillator(5),
        random_shift(8, 1),
        random_lindbladian(4, 1),
        random_lindbladian(8, 1),
        jaynes_cummings(8),
    ],
)
def test_an_estimate_is_near_what_is_built(case):
    system = case if isinstance(case, LindbladSystem) else LindbladSystem(*case)
    (block,) = blocks_of(system)
    estimate = choose(block, Request(points=Points.after(1.0))).estimate
    series = KrausSeriesEvolution().synthesize(LindbladEvolution(system, 1.0))
    gates = max(term.circuit.num_nonlocal_gates() for term in series)
    assert gates / 2 <= estimate.gates <= 2 * gates
    assert estimate.weight == pytest.approx(sum(term.weight for term in series), rel=2)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=4, unique=True), st.booleans())
def test_a_signed_sum_cancels_a_polynomial_at_the_precision_of_one_run(sizes, independent):
    runs = SignedSum.to_zero(sizes, sizes)
    values = np.polyval(np.arange(len(sizes), 0, -1), sizes)
    assert runs.weights @ values == pytest.approx(1)
    errors = np.abs(runs.weights) / np.sqrt(runs.needs(independent))
    assert np.linalg.norm(errors, 2 if independent else 1) == pytest.approx(1)
    assert runs.needs(True).sum() == pytest.approx(runs.total**2)
