"""The warning of noise states a share of the signal only where the forecast knows it."""

from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_kraus_series import KrausSeriesEstimator, models

from ...circuits import pauli
from ...spins import sites
from .devices import evolved, line

pytestmark = pytest.mark.filterwarnings("error:.*mostly noise")


def plan_on(backend, *pubs):
    return KrausSeriesEstimator(BackendSamplerV2(backend=backend), seed=1).plan(
        pubs, precision=0.05
    )


def warning_of(backend, *pubs):
    with pytest.warns(UserWarning, match="mostly noise") as caught:
        plan_on(backend, *pubs)
    return next(str(own.message) for own in caught if "mostly noise" in str(own.message))


def test_currents_that_vanish_in_the_bulk_do_not_speak_for_the_one_at_the_boundary():
    size = 20
    rest = [0] * (size - 1)
    system = models.xxz_chain(size, 1, 0.5, gain=[1, *rest], loss=[*rest, 1])
    currents = [
        SparsePauliOp.from_sparse_list([("XY", [q, q + 1], 1), ("YX", [q, q + 1], -1)], size)
        for q in range(size - 1)
    ]
    circuit = evolved(system, "0" * size, method="steps", steps=6).assign_parameters([1.0])
    plan = plan_on(line(size + 2, 2e-4, cz=0.01, measure=0.01), (circuit, currents))
    assert plan.device_error > 0.03


def test_the_bias_is_sought_further_where_the_noisiest_values_vanish():
    """On Bell pairs only the last observable has a value, and it is the least exposed."""
    size = 12
    circuit = QuantumCircuit(size)
    circuit.h(range(0, size, 2))
    circuit.cx(range(0, size, 2), range(1, size, 2))
    circuit.delay(30_000, range(2, size))
    circuit.delay(20_000, [0, 1])
    vanishing = [
        pauli(letters, [a, b], size)
        for a, b in combinations(range(2, size), 2)
        for letters in ("XY", "YX", "XZ", "ZX")
    ]
    alone, among = (
        plan_on(line(size, 1e-4), (circuit, [*others, pauli("XX", [0, 1], size)])).device_error
        for others in ([], vanishing)
    )
    assert among > 0.9 * alone


def test_a_term_counts_by_its_coefficient():
    """Three qubits lose most of their Z, but hardly enter the observable."""
    backend, circuit = line(4, 1e-4), QuantumCircuit(4)
    circuit.x(circuit.qubits)
    circuit.delay(450_000, [1, 2, 3])
    total = SparsePauliOp.from_sparse_list([("Z", [q], 0.02 if q else 1) for q in range(4)], 4)
    assert 0.03 < plan_on(backend, (circuit, total)).device_error < 0.1


def tilted(size, angle=1.2):
    circuit = QuantumCircuit(size)
    circuit.ry(angle, circuit.qubits)
    return circuit


def test_a_share_that_is_known_is_stated():
    message = warning_of(line(2, measure=0.3), (tilted(2, 0.7), sites("Z", 2)))
    assert "The result would be" in message
    assert "about 60% of the signal" in message


def test_a_bias_without_a_signal_is_no_share_of_it():
    circuit = tilted(1, np.pi / 2)
    circuit.delay(90_000, 0)
    assert "larger than the signal" in warning_of(line(2, 1e-4), (circuit, "Z"))


@pytest.mark.parametrize(
    "pub",
    [
        (tilted(12), sites("Z", 12)),
        (tilted(1, Parameter("a")), "Z", np.linspace(0, 1, 100)[:, None]),
    ],
    ids=["wide", "sampled sweep"],
)
def test_a_share_that_is_a_guess_is_not_stated(pub):
    message = warning_of(line(12, measure=0.3), pub)
    assert "may be mostly noise" in message
    assert "%" not in message
