"""Runtime's options that would fail or bill for nothing, and their neighbors that work."""

import pytest
import qiskit_ibm_runtime as runtime
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend

from qiskit_kraus_series import KrausSeriesError, KrausSeriesEstimator, KrausSeriesSampler

from ...circuits import oscillator_circuit
from .test_paid_jobs import client_side

pytestmark = client_side
BACKEND = FakeFractionalBackend()
GATES = {"twirling": {"enable_gates": True}}
MEASURE = {"twirling": {"enable_measure": True}}
DECOUPLING = {"dynamical_decoupling": {"enable": True}}


@pytest.fixture(autouse=True)
def sent(monkeypatch):
    """The programs that Runtime has prepared and would send."""
    programs = []
    monkeypatch.setattr(runtime.Executor, "run", lambda _, program, **__: programs.append(program))
    return programs


def resilience(level=1, **options):
    return {"resilience_level": level, "resilience": options}


@pytest.mark.parametrize(
    ("kind", "options", "name"),
    [
        ("SamplerV2", {"execution": {"meas_type": "kerneled"}}, "meas_type"),
        ("SamplerV2", {"execution": {"meas_type": "avg_kerneled"}}, "meas_type"),
        ("SamplerV2", {"execution": {"init_qubits": False}}, "init_qubits"),
        ("SamplerV2", {"execution": {"rep_delay": 0.01}}, "rep_delay"),
        ("SamplerV2", {"max_execution_time": 1}, "max_execution_time"),
        ("EstimatorV2", {"execution": {"init_qubits": False}}, "init_qubits"),
        ("EstimatorV2", resilience(pec_mitigation=True), "layer_noise_model"),
        ("EstimatorV2", resilience(2, zne={"amplifier": "pea"}), "layer_noise_model"),
        ("EstimatorV2", resilience(2, pec_mitigation=True), "exclude each other"),
        ("EstimatorV2", resilience(2, zne={"extrapolator": "double_exponential"}), "needs 4"),
    ],
)
def test_an_option_is_refused_by_name_on_every_path(kind, options, name, sent):
    pubs = [(oscillator_circuit(num_qubits=1), "Z", [1.3], 0.005)]
    plan = KrausSeriesEstimator(getattr(runtime, kind)(BACKEND)).plan(pubs)
    estimator = KrausSeriesEstimator(getattr(runtime, kind)(BACKEND, options))
    for call, argument in ((estimator.plan, pubs), (estimator.run, pubs), (estimator.submit, plan)):
        with pytest.raises(KrausSeriesError, match=name):
            call(argument)
    assert not sent


def circuit_with(feature):
    circuit = QuantumCircuit(5, 2)
    circuit.sx(0)
    circuit.cx(0, 1)
    if feature == "rzz":
        circuit.barrier()
        circuit.rzz(0.3, 0, 1)
        circuit.barrier()
    if feature in ("control flow", "mid-circuit"):
        circuit.measure(0, 0)
        circuit.cx(0, 1)
    if feature == "control flow":
        with circuit.if_test((0, 1)):
            circuit.x(1)
    circuit.measure(1, 1)
    return circuit


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("control flow", DECOUPLING),
        ("control flow", GATES),
        ("control flow", MEASURE),
        ("rzz", GATES),
        ("mid-circuit", MEASURE),
    ],
)
def test_a_circuit_that_runtime_fails_on_is_refused(feature, options):
    sampler = runtime.SamplerV2(BACKEND, options)
    with pytest.raises(Exception, match=r"if_else|dynamic circuits|entanglers|propagate"):
        sampler.run([circuit_with(feature)])
    with pytest.raises(KrausSeriesError, match=f"{next(iter(options))}.*{feature}"):
        KrausSeriesSampler(sampler).plan([circuit_with(feature)])


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("control flow", {}),
        ("rzz", MEASURE),
        ("rzz", {"twirling": {"enable_gates": True, "group": "local_pauli"}}),
        ("mid-circuit", GATES),
        ("mid-circuit", DECOUPLING),
        ("no evolution", {"execution": {"meas_type": "kerneled", "init_qubits": False}}),
        ("no evolution", {"execution": {"rep_delay": 0.0005}, "max_execution_time": 60}),
    ],
)
def test_what_runtime_can_run_is_planned(feature, options, sent):
    sampler = runtime.SamplerV2(BACKEND, options)
    (job,) = KrausSeriesSampler(sampler).plan([circuit_with(feature)]).jobs
    sampler.run(job)
    assert len(sent) == 1


def test_the_estimator_twirls_fractional_gates_only_at_level_two(sent):
    pubs = [(circuit_with("rzz").remove_final_measurements(inplace=False), "IIIZZ")]
    with pytest.raises(KrausSeriesError, match="use_fractional_gates=False"):
        KrausSeriesEstimator(runtime.EstimatorV2(BACKEND, resilience(2))).plan(pubs)
    primitive = runtime.EstimatorV2(BACKEND)
    primitive.run(*KrausSeriesEstimator(primitive).plan(pubs).jobs)
    assert len(sent) == 1


def test_the_estimator_runs_no_control_flow_at_any_level():
    estimator = KrausSeriesEstimator(runtime.EstimatorV2(BACKEND, resilience(0)))
    with pytest.raises(KrausSeriesError, match="runs no control flow"):
        estimator.plan([(circuit_with("control flow"), "IIIZZ")])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_server_side_estimator_learns_its_noise_model():
    server_side = pytest.importorskip("qiskit_ibm_runtime.server_side")
    pubs = [(oscillator_circuit(num_qubits=1), "Z", [1.3])]
    primitive = server_side.Estimator(BACKEND, resilience(pec_mitigation=True))
    assert KrausSeriesEstimator(primitive).plan(pubs).shots >= 4096
    primitive.options.execution.init_qubits = False
    with pytest.raises(KrausSeriesError, match="init_qubits"):
        KrausSeriesEstimator(primitive).plan(pubs)
