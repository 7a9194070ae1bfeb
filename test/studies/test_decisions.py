"""One call describes its target once, and ranks the routes of each block once."""

import pickle
from collections import Counter

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem, correlation, simulate
from qiskit_kraus_series.device.target.description import TargetDescription
from qiskit_kraus_series.methods import choice
from qiskit_kraus_series.model.system import blocks_of
from qiskit_kraus_series.model.varying.points import Points
from qiskit_kraus_series.planning import stages
from qiskit_kraus_series.synthesis.request import Request

from ..oracle import X, Z, lowering

ATOM = LindbladSystem(X + 0.3 * Z, [lowering(2)], 0.7)
TWO_ATOMS = LindbladSystem(
    SparsePauliOp(["XI", "IX"], [1, 2]),
    [SparsePauliOp(labels, [0.5, 0.5j]) for labels in (["XI", "YI"], ["IX", "IY"])],
)


@pytest.fixture
def counts(monkeypatch):
    counts = Counter()

    def count(owner, name, label):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: counts.update([label]) or function(*args))

    count(TargetDescription, "compiled_by", "descriptions")
    ranked = choice._ranked

    def counted(*args):
        # This runs only once a route is asked of the ranking.
        counts["choices"] += 1
        yield from ranked(*args)

    monkeypatch.setattr(choice, "_ranked", counted)
    return counts


@pytest.mark.parametrize("num_times", [1, 3, 60])
def test_an_exact_simulation_decides_once_for_each_block(counts, num_times):
    simulate(TWO_ATOMS, "01", np.linspace(1, 2, num_times), SparsePauliOp("ZZ"))
    assert counts == {"descriptions": 1, "choices": 2}


@pytest.mark.parametrize("interpolate", [False, True])
def test_a_simulation_with_shots_decides_once(counts, interpolate):
    options = {"estimator": AerSampler(seed=1), "precision": 0.1, "interpolate": interpolate}
    plan = simulate(ATOM, "1", np.linspace(0, 2, 20), Z, dry_run=True, **options)
    assert counts == {"descriptions": 1, "choices": 1}
    assert len(pickle.loads(pickle.dumps(plan)).jobs) == len(plan.jobs)


def test_the_stages_of_an_exact_run_share_one_choice(counts, monkeypatch):
    monkeypatch.setattr(stages, "_NUMBERS", 1)
    simulate(ATOM, "1", [1, 2, 3], Z)
    assert counts == {"descriptions": 1, "choices": 1}


def test_a_correlation_decides_once(counts):
    correlation(ATOM, None, np.linspace(0, 2, 40), X, X)
    assert counts == {"descriptions": 1, "choices": 1}


def test_a_choice_is_made_anew_where_its_route_no_longer_fits():
    (block,) = blocks_of(LindbladSystem(Z, [lowering(2)]))
    request = Request(points=Points.after(1.0))
    first = choice.choose(block, request)
    assert choice.best_route(block, Request(points=Points.after(2.0)), first) is first
    steady = choice.best_route(block, Request(points=Points.after(np.inf)), first)
    assert steady.route is not first.route
    assert not first.serves(block, request.with_reading(precision=0.1))
    assert not first.serves(block, request.with_options(method="numeric"))


def test_a_subclass_sees_the_runs_of_a_study():
    seen = []

    class Logging(KrausSeriesEstimator):
        def run(self, pubs, *, precision=None):
            seen.append(len(pubs))
            return super().run(pubs, precision=precision)

    system = LindbladSystem(None, [[[0, 1], [0, 0]]])
    trajectory = simulate(system, "1", [1.0], ["Z"], estimator=Logging())
    assert seen == [1]
    assert trajectory.evs.item() == pytest.approx(1 - 2 / np.e)
