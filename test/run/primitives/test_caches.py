"""What a primitive keeps between runs, and within one, never stands in for other settings."""

import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
)

from ...circuits import DECAY, run
from ...oracle import X, Z, lowering


@pytest.mark.parametrize("orders", [(0, 5), (5, 0), (None, 1)])
def test_one_system_twice_with_other_orders(orders):
    system, values = LindbladSystem(X + 0.3 * Z, [lowering(2)], 0.7), []
    for second in (system, copy.copy(system)):
        circuit = QuantumCircuit(1)
        circuit.x(0)
        for own, order in zip((system, second), orders):
            synthesis = KrausSeriesEvolution(order=order)
            circuit.append(LindbladEvolution(own, 1.0, synthesis=synthesis), [0])
        values.append(run((circuit, "Z")).data.evs)
    assert values[0] == pytest.approx(values[1], abs=1e-10)


def test_circuits_follow_a_change_of_the_primitives_options():
    aer, circuit = AerEstimator(), QuantumCircuit(2)
    circuit.x(0)
    synthesis = KrausSeriesEvolution(dilation="stinespring")
    for _ in range(8):
        circuit.append(LindbladEvolution(DECAY, 0.1, synthesis=synthesis), [0])
    estimator = KrausSeriesEstimator(aer)
    for method in ("automatic", "statevector"):
        aer.options.run_options["method"] = method
        (result,) = estimator.run([(circuit, "IZ")]).result()
        assert result.data.evs == pytest.approx(1 - 2 * np.exp(-0.8), abs=1e-7)
