"""A sparse matrix of rates gives local jumps, and the same equation."""

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from scipy.linalg import circulant, toeplitz

from qiskit_kraus_series import LindbladSystem, simulate

from ..spins import sites, solved, square


def lowerings(size):
    return [(x + 1j * y) / 2 for x, y in zip(sites("X", size), sites("Y", size))]


def factor_of(matrix):
    """The system's jumps as rows of coefficients of σ⁻, checked against the matrix."""
    size = len(matrix)
    system = LindbladSystem(None, lowerings(size), matrix)
    factor = np.zeros((len(system.rates), size), dtype=complex)
    for row, jump, rate in zip(factor, system.jump_operators, system.rates):
        for letter, (site,), value in jump.to_sparse_list():
            row[site] += 2 * np.sqrt(rate) * value * (letter == "X")
    tolerance = 1e-5 if matrix.dtype == np.float32 else 1e-11
    np.testing.assert_allclose(factor.T @ factor.conj(), matrix, atol=tolerance)
    return factor


def widths(factor):
    return np.count_nonzero(factor, axis=1)


def kinds(factor):
    return len({row[row != 0].tobytes() for row in factor if np.count_nonzero(row) > 1})


def band(size, *entries, ring=False):
    column = np.pad(np.array(entries), (0, size - len(entries)))
    if ring:
        column[-1 : -len(entries) : -1] = np.conj(entries[1:])
    return circulant(column) if ring else toeplitz(column)


def of_bonds(size, bonds, amplitudes):
    factor = np.zeros((len(bonds), size), dtype=complex)
    np.put_along_axis(factor, np.array(bonds), np.array(amplitudes), axis=1)
    return factor.T @ factor.conj()


@pytest.mark.parametrize("size", [6, 50])
@pytest.mark.parametrize("amplitudes", [(0.5**0.5,) * 2, (0.6, 0.8j), (0.8, -0.6), (1, 0.5, 0.3j)])
def test_the_matrix_of_equal_jumps_gives_those_jumps_back(size, amplitudes):
    bonds = [range(first, first + len(amplitudes)) for first in range(size + 1 - len(amplitudes))]
    factor = factor_of(of_bonds(size, bonds, amplitudes))
    assert list(widths(factor)) == [len(amplitudes)] * len(bonds)
    assert kinds(factor) == 1


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(
    "entries", [(1, 0.5), (1, 0.3), (1, 0.4j), (1, 0.5, 0.2), (3, 2, 1), (1, 0.5j, -0.2)]
)
def test_a_uniform_band_gives_one_jump_a_site_in_any_numbering(entries, ring):
    matrix, order = band(20, *entries, ring=ring), np.random.default_rng(1).permutation(20)
    factor = factor_of(matrix)
    assert kinds(factor) <= 2 * len(entries) - 1
    for found in (factor, factor_of(matrix[np.ix_(order, order)])):
        assert widths(found).max() == len(entries)
        assert len(found) < 20 + len(entries)


@seed(1)
@settings(max_examples=25, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(6, 14), st.sampled_from(["chain", "ring", "lattice"]))
def test_disordered_bonds_stay_bonds(number, size, graph):
    rng = np.random.default_rng(number)
    bonds = square(2, size // 2) if graph == "lattice" else square(1, size)
    bonds = rng.permutation(size)[bonds + [(0, size - 1)] * (graph == "ring")]
    amplitudes = rng.uniform(0.3, 1, bonds.shape) * np.exp(6j * rng.random(bonds.shape))
    assert widths(factor_of(of_bonds(size, bonds, amplitudes))).max() == 2


def test_single_precision():
    matrix = of_bonds(8, square(1, 8), (0.3, 0.7)).real.astype("float32")
    assert list(widths(factor_of(matrix))) == [2] * 7


def test_a_matrix_of_low_rank_gives_few_collective_jumps():
    waveguide = np.cos(0.7 * np.subtract.outer(range(12), range(12)))
    assert len(factor_of(np.ones((12, 12)))) == 1
    assert len(factor_of(waveguide)) == 2
    assert sorted(widths(factor_of(np.ones((12, 12)) + 0.1 * np.eye(12)))) == [1] * 12 + [12]


def test_a_small_system_keeps_the_eigenvalues():
    matrix = band(3, 1, 0.4)
    rates = LindbladSystem(None, lowerings(3), matrix).rates
    np.testing.assert_allclose(sorted(rates), np.linalg.eigvalsh(matrix))


def test_a_band_with_negative_rates_is_the_same_equation():
    factor = LindbladSystem(None, lowerings(4), band(4, 1, 0.9), allow_negative_rates=True)
    np.testing.assert_allclose(sorted(factor.rates), np.linalg.eigvalsh(band(4, 1, 0.9)))


def test_four_emitters_keep_their_exact_route():
    system = LindbladSystem(sum(sites("Z", 4)), lowerings(4), band(4, 1, 0.4))
    result = simulate(system, "1+11", [0.7], sites("Z", 4))
    assert result.metadata["method"] == "numeric"
    np.testing.assert_allclose(result.evs, solved(system, "1+11", [0.7], sites("Z", 4)), atol=1e-6)


def test_parameters_and_drives_in_the_jumps():
    size, amplitude = 4, Parameter("a")
    jumps = [[jump, amplitude if q % 2 else np.cos] for q, jump in enumerate(lowerings(size))]
    explicit = [jumps[q : q + 2] for q in range(size - 1)]
    systems = (
        LindbladSystem(None, jumps, of_bonds(size, square(1, size), (1, 1))),
        LindbladSystem(None, explicit),
    )
    found, expected = (
        simulate(own.assign_parameters([0.6]), "1" * size, [0.5], sites("Z", size)).evs
        for own in systems
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
