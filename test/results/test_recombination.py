"""Shots recombined in arrays, against a slow twin that takes them one at a time."""

from dataclasses import replace
from functools import reduce
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import BitArray, DataBin, SamplerPubResult

from qiskit_kraus_series.results.lookup import Results
from qiskit_kraus_series.results.readout import ReadoutCalibration
from qiskit_kraus_series.results.records import SamplerTally, SubmittedPub
from qiskit_kraus_series.results.shots import combination
from qiskit_kraus_series.results.shots.combination import combine_shots


def results_of(pubs, layouts):
    """``pubs`` holds the bits of each PUB by (row, shot, bit). Rows are numbered in that order."""
    submitted, results, first = [], [], 0
    for bits, layout in zip(pubs, layouts):
        rows = first + np.arange(len(bits))
        submitted.append(SubmittedPub(rows, [len(bits)], bits.shape[1], "tag", layout))
        array = BitArray.from_bool_array(bits, order="little")
        results.append(SamplerPubResult(DataBin(kraus_series=array, shape=array.shape)))
        first += len(bits)
    return Results([submitted], [results], is_sampler=True)


def tally_of(rows, coefficients, strings, **fields):
    """By default each string is an observable."""
    plain = {
        "cone": 0,
        "observables": np.arange(len(strings)),
        "bindings": np.zeros(len(rows), dtype=int),
        "totals": np.array([np.abs(coefficients).sum()]),
        "draws": np.zeros(1, dtype=int),
        "renormalize": False,
        "matrix": np.eye(len(strings)),
        "filters": [],
        "blocks": [],
        "tables": [],
        "table_of": np.zeros((len(rows), 0), dtype=int),
        "discard": False,
    }
    return SamplerTally(rows=rows, coefficients=coefficients, strings=strings, **plain | fields)


def at_state(tally, entry, bits):
    """Each observable and then the trace, for one shot that was read without error."""
    bits, passes = list(bits), not any(bits[bit] for bit in tally.filters)
    for block, number in zip(tally.blocks, tally.table_of[entry]):
        outcome = tally.tables[number][sum(bits[bit] << k for k, bit in enumerate(block))]
        if outcome < 0:
            outcome, passes = -1 - outcome, passes and not tally.discard
        for k, bit in enumerate(block):
            bits[bit] = outcome >> k & 1
    words = [
        (-1) ** sum(bits[bit] for bit in string) * all(bits[bit] == v for bit, v in projectors)
        for string, projectors in zip(tally.strings, tally.projectors)
    ]
    return passes * np.append(tally.matrix @ words, 1)


def shot_by_shot(tally, entry, shots, errors):
    """By (shot, observable and trace), with the confusion matrix of all bits inverted whole."""
    width = shots.shape[1]
    states = [[state >> bit & 1 for bit in range(width)] for state in range(2**width)]
    confusion = reduce(np.kron, [[[1 - a, a], [b, 1 - b]] for a, b in errors[::-1]])
    table = np.linalg.solve(confusion, [at_state(tally, entry, state) for state in states])
    return table[shots @ (1 << np.arange(width))]


def random_case(seed, mitigate):
    """Three PUBs on layouts of their own, and a tally with two blocks, a plain bit and a filter."""
    rng = np.random.default_rng(seed)
    pubs = [rng.random((3, shots, 6)) < 0.3 for shots in rng.permutation([1, 17, 300])]
    layouts = [rng.permutation(8)[:6] if mitigate else None for _ in pubs]
    tables = [np.append(0, rng.permutation(3) + 1) for _ in range(3)]
    tables = [np.where((rng.random(4) < 0.3) & (table > 0), -1 - table, table) for table in tables]
    words = [rng.permutation(5)[: rng.integers(1, 5)].tolist() for _ in range(4)]
    tally = tally_of(
        np.append(np.arange(9), rng.integers(9, size=3)),
        rng.uniform(0.1, 1, 12),
        [word[n % 2 :] for n, word in enumerate(words)],
        projectors=[[[word[0], seed % 2]] if n % 2 else [] for n, word in enumerate(words)],
        observables=np.array([2, 0, 1]),
        matrix=rng.normal(size=(3, 4)),
        filters=[5],
        blocks=[[3, 0], [1, 4]],
        tables=tables,
        table_of=rng.integers(3, size=(12, 2)),
        discard=mitigate,
        renormalize=mitigate,
    )
    errors = rng.uniform(0, 0.05, (9, 2)) * (rng.random((9, 2)) < 0.7)
    errors[-1] = 0
    return tally, pubs, layouts, ReadoutCalibration(errors, 0 * errors) if mitigate else None


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_values_are_those_of_each_shot_taken_alone(seed, mitigate):
    tally, pubs, layouts, readout = random_case(seed, mitigate)
    total = 0
    for entry, row in enumerate(tally.rows):
        errors = readout.errors[layouts[row // 3]] if mitigate else np.zeros((6, 2))
        by_shot = shot_by_shot(tally, entry, pubs[row // 3][row % 3], errors)
        total += tally.coefficients[entry] * by_shot.mean(axis=0)
    values, _ = combine_shots([tally], results_of(pubs, layouts), (1, 3), readout)
    expected = total[:-1] / (total[-1] if mitigate else 1)
    np.testing.assert_allclose(values[0, tally.observables], expected, atol=1e-10)


def test_a_word_survives_where_corrections_cancel_in_the_trace():
    # At the reading 00 the allowed states get the weights 4, -2 and -2.
    errors = np.array([[0.25, 0.5], [0.25, 0.5], [0, 0]])
    shots = np.zeros((1, 2), dtype=bool)
    tally = tally_of(
        np.arange(1),
        np.ones(1),
        [[0]],
        projectors=[[]],
        blocks=[[0, 1]],
        tables=[np.array([0, 1, 2, -4])],
        table_of=np.zeros((1, 1), dtype=int),
        discard=True,
    )
    word, trace = shot_by_shot(tally, 0, shots, errors[:2])[0]
    results = results_of([shots[None]], [np.arange(2)])
    values, _ = combine_shots([tally], results, (1, 1), ReadoutCalibration(errors, 0 * errors))
    assert trace == pytest.approx(0)
    assert values[0, 0] == pytest.approx(word) != 0


def test_tallies_that_share_shots_share_their_error():
    rng = np.random.default_rng(1)
    narrow, wide = rng.random((2, 4000, 3)) < 0.3, rng.random((1, 4000, 20)) < 0.3
    results = results_of([narrow, wide], [None, None])
    first = tally_of(np.array([0, 1]), np.array([1.0, 2.0]), [[0]])
    second = tally_of(np.array([2, 1, 1]), np.array([3.0, -0.5, -1.0]), [[0]])
    values, stds = combine_shots([first, second], results, (1, 1), None)
    signs = 1 - 2.0 * np.concatenate([narrow[..., 0], wide[..., 0]])
    weights = np.array([1, 0.5, 3])
    assert values[0, 0] == pytest.approx(weights @ signs.mean(axis=1))
    assert stds[0, 0] ** 2 == pytest.approx(weights**2 @ signs.var(axis=1, ddof=1) / 4000)


def test_thousands_of_drawn_rows_of_few_shots_on_many_bits():
    rng, flip, count = np.random.default_rng(2), 0.03, 3000
    chances = rng.uniform(0.1, 0.9, 120)
    shapes = [(count // 3, shots, 120) for shots in (1, 2, 7)]
    pubs = [(rng.random(shape) < chances) ^ (rng.random(shape) < flip) for shape in shapes]
    strings = [[bit, (bit + 1) % 120] for bit in range(120)]
    coefficients = np.full(count, 1 / count)
    tally = tally_of(np.arange(count), coefficients, strings, draws=np.array([count]))
    errors = np.vstack([np.full((120, 2), flip), np.zeros(2)])
    results = results_of(pubs, [np.arange(120)] * 3)
    values, stds = combine_shots(
        [tally], results, (1, 120), ReadoutCalibration(errors, errors / 100)
    )
    exact = (1 - 2 * chances) * np.roll(1 - 2 * chances, -1)
    assert np.std((values[0] - exact) / stds[0]) == pytest.approx(1, abs=0.2)


def test_traces_that_miss_together_are_no_control_and_are_weighed_once(monkeypatch):
    # Each trace misses 1 by about two standard errors, which alone would pass.
    bits = np.zeros((12, 400, 2), dtype=bool)
    bits[:, :220, 1] = True
    tally = tally_of(
        np.arange(12),
        np.full(12, 2.0),
        [[0]],
        bindings=np.arange(12),
        draws=np.zeros(12, dtype=int),
        filters=[1],
        control=True,
    )
    results = results_of([bits], [None])
    alone = replace(tally, rows=tally.rows[:1], bindings=tally.bindings[:1])
    assert combine_shots([alone], results, (1, 1), None)[0] == pytest.approx(1)
    monkeypatch.setattr(combination, "weigh", weigh := Mock(wraps=combination.weigh))
    assert combine_shots([tally], results, (12, 1), None)[0] == pytest.approx(0.9)
    assert weigh.call_count == 12
