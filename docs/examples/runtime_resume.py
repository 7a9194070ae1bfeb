"""Price a run, submit it, walk away, and finish it from a file."""

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator, KrausSeriesPlan, LindbladEvolution, models

circuit = QuantumCircuit(2)
circuit.x([0, 1])
system = models.damped_oscillator(num_qubits=2, frequency=2.0, rate=0.4)
circuit.append(LindbladEvolution(system, Parameter("t")), [0, 1])
pubs = [(circuit, "ZI", [0.5, 1.0, 2.0])]

backend = FakeManilaV2()  # For a device: service.backend(name).
pass_manager = generate_preset_pass_manager(2, backend, initial_layout=[2, 3])
with Batch(backend) as batch:
    estimator = KrausSeriesEstimator(SamplerV2(batch), pass_manager=pass_manager, mitigate=True)

    # 1. Price. Nothing has been sent.
    plan = estimator.plan(pubs, precision=0.02)
    print(plan)

    # 2. Submit.
    job = estimator.submit(plan)

# 3. Walk away, unless this warns of a job that was not submitted.
job.save("run.zip")

# 4. Come back, in any process. With a device, the results are
# [service.job(job_id).result() for job_id in plan.job_ids].
evs = job.result()[0].data.evs
plan = KrausSeriesPlan.load("run.zip")
(result,) = plan.reconstruct(job.inner_results)
print(result.data.evs, "+/-", result.data.stds)
assert (result.data.evs == evs).all()
