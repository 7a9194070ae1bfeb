"""The price and the expected error of one run, at two lengths of time."""

import warnings

from qiskit import QuantumCircuit
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models

system = models.xxz_chain(5, coupling=0.5, anisotropy=0.5, dephasing=0.05)
estimator = KrausSeriesEstimator(SamplerV2(FakeManilaV2()), seed=1)


def plan_until(time):
    circuit = QuantumCircuit(5)
    circuit.x([0, 1])
    circuit.append(LindbladEvolution(system, time), range(5))
    return estimator.plan([(circuit, ["IIIIZ", "IIZII", "ZIIII"])], precision=0.05)


plan = plan_until(1.0)
print(plan)
assert plan.qpu_seconds < 60 and plan.device_error < 0.3

# As an error, the warning also keeps run and simulate from sending anything.
warnings.filterwarnings("error", message=".*mostly noise")
try:
    plan_until(8.0)
except UserWarning as warning:
    print(warning)
else:
    raise AssertionError("So long a run should be mostly noise.")
