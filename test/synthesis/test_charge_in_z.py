"""Terms with a conserved charge that are read in Z at once, whole and cut into parts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_statevector
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from .. import textbook
from ..cases import jaynes_cummings
from ..circuits import run
from ..doubles import SpySampler
from ..oracle import evolve
from .test_fewer_levels import random_charged


def manager(error):
    """For a device with this error in its calibration. The runs themselves have no noise."""
    backend = GenericBackendV2(7, seed=1)
    for pair in backend.target["cx"]:
        backend.target.update_instruction_properties("cx", pair, InstructionProperties(1e-7, error))
    return generate_preset_pass_manager(1, backend, seed_transpiler=1)


@settings(max_examples=4)
@given(st.integers(9, 16), st.integers(0, 10**6), st.sampled_from([1e-6, 2e-3]), st.booleans())
def test_populations_are_those_of_the_master_equation(dim, seed, error, mitigate):
    *case, _ = random_charged(dim, seed)
    state = random_statevector(dim, seed).data
    estimator = KrausSeriesEstimator(
        AerSampler(seed=seed), pass_manager=manager(error), mitigate=mitigate
    )
    levels = [np.diag(row) for row in np.eye(dim)]
    options = {"estimator": estimator, "precision": 0.02}
    result = simulate(LindbladSystem(*case), state, 0.3, levels, **options)
    exact = evolve(*case, np.outer(state, state.conj()), 0.3).diagonal().real
    assert (np.abs(result.evs[:, 0] - exact) < 4.5 * result.stds[:, 0] + 2e-3).all()


@pytest.mark.parametrize("error", [1e-6, 2e-3])
@pytest.mark.parametrize("levels", [8, 7])
def test_in_the_users_own_numbering_with_the_padding_filled(error, levels):
    circuit = QuantumCircuit(4)
    circuit.u(1.9, 0.3, 0.2, range(4))
    system = LindbladSystem(*jaynes_cummings(levels))
    circuit.append(LindbladEvolution(system, 0.4), [2, 0, 3, 1])
    labels = ["IIIZ", "IIZI", "IZII", "ZIII", "ZZZZ"]
    data = run((circuit, labels), AerSampler(seed=1), 0.015, pass_manager=manager(error)).data
    # The default Estimator runs the whole terms, which the oracle checks elsewhere.
    exact = run((circuit, labels)).data.evs
    assert (np.abs(data.evs - exact) < 4 * data.stds).all()


def test_jaynes_cummings_is_shallow_on_a_device():
    h, c_ops, state, _, e_ops = textbook.jaynes_cummings(11, 2, alpha=1.5)
    problem, spy = (h, c_ops, state, [0, 5, 30], e_ops), SpySampler(AerSampler(seed=1))
    boston = generate_preset_pass_manager(2, FakeBoston(), seed_transpiler=0)
    estimator = KrausSeriesEstimator(spy, pass_manager=boston)
    result = simulate(LindbladSystem(h, c_ops), *problem[2:], estimator=estimator, precision=0.02)
    assert (np.abs(result.evs - textbook.solved(*problem)) < 4 * result.stds + 0.01).all()
    assert max(pub.circuit.count_ops().get("cz", 0) for pub in spy.pubs) <= 55
    assert result.metadata["shots"] <= 50_000
