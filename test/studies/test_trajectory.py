"""Rows, labels, tables, maps and dry runs."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesSampler,
    LindbladSystem,
    Trajectory,
    correlation,
    limits,
    models,
    simulate,
)
from qiskit_kraus_series.labels import labels_of

from ..cases import random_lindbladian
from ..circuits import pauli
from ..spins import sites

DECAY = models.qubit_relaxation([1.0, 2.0], [2.0, 4.0])
TIMES = np.array([1.0, 0.0, 2.0])


@pytest.fixture(scope="module")
def result():
    lowering = np.kron(np.eye(2), [[0, 1], [0, 0]]) * (1 + 1j)
    return simulate(DECAY, "1+", TIMES, [pauli("Z", [1], 2), "IX", lowering])


def test_a_row_by_label_or_position(result):
    assert result.labels == ("Z1", "IX", "observable 2")
    assert result["Z1"] == pytest.approx(1 - 2 * np.exp(-TIMES / 2))
    for key in ("IX", "X0", 1, -2, np.int64(1)):
        assert result[key] == pytest.approx(np.exp(-TIMES / 2))
    assert len(list(result)) == 3


@pytest.mark.parametrize(("key", "kind"), [("Z0", KeyError), (3, IndexError), (0.5, KeyError)])
def test_a_missing_row_lists_the_labels(result, key, kind):
    with pytest.raises(kind, match="position below 3, or one of its labels: Z1, IX") as caught:
        result[key]
    assert isinstance(caught.value, KrausSeriesError)


def test_the_labels_of_paulis():
    observables = [
        Pauli("-XIZ"),
        SparsePauliOp(["IZZ", "XII"], [0.5, -1j]),
        SparseObservable("I1I"),
        sum(sites("Z", 9)),
        Pauli("X" * 9),
        Pauli("II"),
        Pauli("II"),
    ]
    assert labels_of(observables) == (
        "-Z0 X2",
        "0.5 Z0 Z1 - 1j X2",
        "|1⟩⟨1|1",
        "Z0 + Z1 + Z2 + … (9 terms)",
        "X0 X1 … X8",
        "I",
        "I (6)",
    )


@given(st.lists(st.text("IXYZ", min_size=9, max_size=9), min_size=1, max_size=8))
def test_every_observable_has_a_label_of_its_own(strings):
    assert len(set(labels_of([Pauli(string) for string in strings * 2]))) == 2 * len(strings)


def test_a_table_by_time(result, monkeypatch):
    table = result.to_dataframe()
    assert table.index.name == "time"
    assert list(table.columns[:4]) == ["Z1", "Z1 std", "IX", "IX std"]
    assert table.loc[2.0, "IX"] == pytest.approx(np.exp(-1))
    assert [kind.kind for kind in table.dtypes] == list("ffffcf")
    states = simulate(DECAY, "11", TIMES)
    assert states.to_dataframe().loc[0.0, "state"] is states.states[1]
    with pytest.raises(KeyError, match=r"\.states"):
        states[0]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_dataframe()


def by_site(labels, times):
    evs = np.cos(np.outer(range(len(labels)), np.minimum(times, 9)))
    return Trajectory(np.array(times), evs, 0 * evs + 0.02, None, labels_of(labels), {})


def test_it_prints_a_few_values_however_large(result):
    assert repr(result).splitlines()[2].split() == ["Z1", "-0.2131", "-1", "0.2642"]
    lines = repr(by_site(sites("Z", 100), np.linspace(0, 2, 500))).splitlines()
    assert lines[0] == "<Trajectory of Z0, Z1, Z2, Z3, …, Z99 at 500 time(s)>"
    assert lines[-1].endswith("± 0.02")
    assert len(lines) == 8
    assert max(map(len, lines)) < 80


@pytest.mark.parametrize(
    ("observables", "axis", "quantity"),
    [
        (sites("Z", 12)[::-1], "site", "⟨Z⟩"),
        (["I" * n + "X" + "I" * (11 - n) for n in range(12)], "site", "⟨X⟩"),
        ([pauli("ZZ", [0, n], 13) for n in range(1, 13)], "site", "⟨ZZ⟩"),
        ({f"level {n}": None for n in range(12)}, "level", "expectation value"),
    ],
)
def test_many_sites_are_a_map(observables, axis, quantity):
    ax = by_site(observables, [0, 2, 1, np.inf]).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", axis)
    assert ax.figure.axes[1].get_ylabel() == quantity
    assert ax.collections[0].get_array().shape == (12, 3)


def test_other_pictures_are_curves():
    assert by_site(sites("Z", 12), [2]).plot().get_xlabel() == "site"
    assert len(by_site(sites("Z", 6) + sites("X", 6), [0, 1]).plot().lines) == 12
    assert len(by_site(sites("Z", 4), [0, 1]).plot().lines) == 4


def test_primitives_and_jobs_print_what_they_are():
    estimator = KrausSeriesEstimator(
        BackendSamplerV2(backend=FakeManilaV2()), mitigate="zne", seed=3
    )
    assert repr(estimator) == (
        "KrausSeriesEstimator(<qiskit.BackendSamplerV2 on fake_manila>, mitigate='zne', seed=3)"
    )
    assert repr(KrausSeriesSampler()) == "KrausSeriesSampler(<default simulator>)"
    job = KrausSeriesEstimator().run([(QuantumCircuit(1), "Z")])
    job.result()
    assert repr(job).endswith("DONE, <default simulator>, 1 inner job(s) finished)")


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: simulate(DECAY, "1+", TIMES, ["ZX"], **options),
        lambda **options: simulate(DECAY, "1+", 1, **options),
        lambda **options: correlation(DECAY, "1+", TIMES, "IX", "ZY", wait=0.3, **options),
    ],
)
def test_a_dry_run_sends_nothing_and_gives_the_plan_of_the_run(call):
    class Recording(AerSampler):
        def run(self, pubs):
            sent.extend(pubs)
            return super().run(pubs)

    sent = []
    estimator = KrausSeriesEstimator(Recording(seed=1), mitigate=True, seed=1)
    plan = call(estimator=estimator, precision=0.1, dry_run=True)
    assert not sent
    assert call(estimator=estimator, precision=0.1).metadata["shots"] == plan.shots
    planned = [pub for job in plan.jobs for pub in job]
    assert [(pub.circuit, pub.shots) for pub in planned] == [(p.circuit, p.shots) for p in sent]


def test_a_dry_run_of_a_block_too_large_for_gates():
    levels = limits.GATE_LEVELS + 1
    system = LindbladSystem(*random_lindbladian(levels, 2, num_jumps=1))
    plan = simulate(system, np.eye(levels)[0], 0.01, np.diag(range(levels)), dry_run=True)
    assert plan.shots == 0 < plan.num_circuits


def test_rounding_in_an_imaginary_part_is_not_printed():
    evs = np.array([[1 - 2e-16j, 0.25 + 1e-17j]])
    trajectory = Trajectory(np.array([0.0, 1.0]), evs, np.zeros((1, 2)), None, ("g",), {})
    assert repr(trajectory).splitlines()[-1].split() == ["g", "1", "0.25"]
