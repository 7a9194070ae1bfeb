"""Sites of any number of levels keep their operators local."""

from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_kraus_series import KrausSeriesError, KrausSeriesEvolution, LindbladSystem, simulate
from qiskit_kraus_series.model.system import blocks_of

BY_STEPS = KrausSeriesEvolution(method="steps")


def on_sites(dims, factors):
    """The tensor product with these factors, by position in ``dims``, and identities elsewhere."""
    return reduce(np.kron, [factors.get(site, np.eye(dim)) for site, dim in enumerate(dims)])


def lowering_operators(dims):
    return [
        qutip.tensor([qutip.destroy(d) if j == i else qutip.qeye(d) for j, d in enumerate(dims)])
        for i in range(len(dims))
    ]


def bose_hubbard(dims):
    a = lowering_operators(dims)
    hopping = sum(x.dag() * y + y.dag() * x for x, y in pairwise(a))
    return -hopping + sum(0.5 * x.dag() ** 2 * x**2 + 0.3 * (x + x.dag()) for x in a), a


@settings(max_examples=25)
@given(st.lists(st.integers(2, 5), min_size=2, max_size=3), st.integers(0, 2**32))
def test_the_pauli_form_of_a_chain_is_local_and_equals_it_on_the_levels(dims, seed):
    random = np.random.default_rng(seed)

    def matrix(site):
        return random.normal(size=(dims[site],) * 2) + 1j * random.normal(size=(dims[site],) * 2)

    half = sum(on_sites(dims, {i: matrix(i), i + 1: matrix(i + 1)}) for i in range(len(dims) - 1))
    hamiltonian, jump = half + half.conj().T, on_sites(dims, {0: matrix(0)})
    (block,) = blocks_of(LindbladSystem(hamiltonian, [jump], dims=dims), split=False)
    widths = [(dim - 1).bit_length() for dim in dims]
    is_level = reduce(np.kron, [np.arange(2**width) < dim for dim, width in zip(dims, widths)])
    local = block.in_pauli_form
    if local is None:
        assert sum(4 ** (first + second) for first, second in pairwise(widths)) > 4096
        return
    for form, given_matrix in ((local.hamiltonian, hamiltonian), (local.jumps[0], jump)):
        columns = form.pauli_op().to_matrix()[:, is_level]
        np.testing.assert_allclose(columns[is_level], given_matrix, atol=1e-12)
        np.testing.assert_allclose(columns[~is_level], 0, atol=1e-12)
    assert local.support(local.jumps[0]) == tuple(range(sum(widths[1:]), sum(widths)))
    if len(dims) == 3:
        ends = {0, sum(widths) - 1}
        assert not any(ends <= set(term.qubits) for term in local.terms_of(local.hamiltonian))


@pytest.mark.parametrize("dims", [(3, 3, 3, 3), (2, 3, 4)])
def test_a_driven_lossy_chain_of_bosons_takes_trotter_steps(dims):
    hamiltonian, a = bose_hubbard(dims)
    state = qutip.basis(list(dims), [1, 0, 2, 1][: len(dims)])
    observables, times = [a[0].dag() * a[0], a[1] + a[1].dag()], [0, 0.4]
    system = LindbladSystem(hamiltonian, a, 0.2)
    synthesis = None if np.prod(dims) > 49 else BY_STEPS
    found = simulate(system, state, times, observables, synthesis=synthesis)
    exact = qutip.mesolve(hamiltonian, state, times, [0.2**0.5 * x for x in a], e_ops=observables)
    assert found.metadata["method"] == "steps"
    error = np.abs(found.evs - exact.expect).max()
    assert error < 2e-3
    assert error < 3 * 2 * found.metadata["step_error"] + 1e-5


def test_a_bond_of_too_many_levels_is_refused_for_its_width():
    hamiltonian, a = bose_hubbard((5, 5, 5))
    system, number = LindbladSystem(hamiltonian, a), a[0].dag() * a[0]
    with pytest.raises(KrausSeriesError, match=r"Steps do not fit: .* 6 qubits"):
        simulate(system, qutip.basis([5] * 3), [1], [number], synthesis=BY_STEPS)


@pytest.mark.parametrize(("jump", "is_pauli_channel"), [("ZZ", True), ("ZI", False)])
def test_a_coupling_below_the_rounding_of_the_energies_is_kept(jump, is_pauli_channel):
    hamiltonian = np.diag([1.0, -1, -1, 1]) + 1e-20 * np.fliplr(np.eye(4))
    (block,) = blocks_of(LindbladSystem(hamiltonian, [jump]))
    if is_pauli_channel:
        expected = {(0, 3): 1, (3, 0): 1e-20}
        assert block.paulis.hamiltonian == pytest.approx(expected, rel=1e-12, abs=0)
    else:
        assert block.paulis is None
