"""Refusals say why steps did not fit, and shorten long lists between their numbers."""

import re

import pytest

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, models, simulate

from .circuits import pauli
from .spins import sites


def collective_loss(size):
    jump = (sum(sites("X", size)) + 1j * sum(sites("Y", size))) / 2
    # With a term on two qubits, collisions do not take it.
    jump += pauli("XZ", [0, 1], size) + 1j * pauli("YZ", [0, 1], size)
    return LindbladSystem(models.xxz_chain(size, 1, 0.5).hamiltonian, [jump], [0.1])


def refusal(system, state):
    with pytest.raises(KrausSeriesError) as caught:
        simulate(system, state, 1, pauli("Z", [0], len(state)), dry_run=True)
    return str(caught.value)


def test_a_refusal_after_levels_were_dropped_says_why_steps_did_not_fit():
    message = refusal(collective_loss(16), "0" * 14 + "11")
    assert "137 levels" in message
    assert "Steps do not fit: a jump operator acts on the 16 qubits" in message


def test_a_long_list_of_qubits_is_cut_between_numbers():
    listed = re.search(r"\[(.*), …", refusal(collective_loss(24), "01" * 12)).group(1)
    assert listed == ", ".join(map(str, range(17)))


def test_a_long_value_in_the_wrong_place_is_cut_between_numbers():
    with pytest.raises(ValueError, match=r"12345, …"):
        simulate(models.ising_model(1, 0.0), "0", [*[12345] * 20, "late"], "Z")


def test_a_long_pauli_string_is_cut_between_factors():
    hamiltonian = sum(pauli("Z" * 23 + last, range(24), 24) for last in "ZX") + sum(sites("X", 24))
    system = LindbladSystem(hamiltonian, [pauli("X", [0], 24) + 1j * pauli("Y", [0], 24)])
    assert " Z15 Z16 … acts on 24 qubits" in refusal(system, "+" * 24)
