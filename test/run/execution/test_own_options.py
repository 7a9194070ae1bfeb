"""The options that a job sets on our copy of Runtime's primitive: twirls and decoupling."""

import numpy as np
import pytest
import qiskit_ibm_runtime as runtime
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesEstimator
from qiskit_kraus_series.run.execution.adapters import adapter_for

from ...circuits import oscillator_circuit, run
from .test_paid_jobs import client_side, executed  # noqa: F401
from .test_runtime_options import BACKEND, circuit_with

pytestmark = client_side
MANILA = FakeManilaV2()
PUB = oscillator_circuit(1.3, num_qubits=1), "Z"
MEASURE = {"twirling": {"enable_measure": True}}


@pytest.mark.parametrize(
    ("kind", "options", "precision", "most"),
    [
        ("SamplerV2", MEASURE, 0.3, 16 * 8),
        ("SamplerV2", {"twirling": {"enable_measure": True, "num_randomizations": 3}}, 0.3, 18 * 8),
        ("EstimatorV2", {}, 1.0, 16 * 8 + 2 * 2100),
    ],
)
def test_short_rows_keep_their_few_shots(kind, options, precision, most, executed):  # noqa: F811
    primitive = getattr(runtime, kind)(MANILA, options)
    pub = oscillator_circuit(num_qubits=1), "Z", [[0.3], [0.6], [0.9], [1.3]]
    job = KrausSeriesEstimator(primitive).run([pub], precision=precision)
    data = job.result()[0].data
    assert job.plan.shots == sum(executed) <= most
    assert (np.abs(data.evs - run(pub).data.evs) < 5 * data.stds).all()
    assert primitive.options.twirling.shots_per_randomization == "auto"


def options_sent(primitive, pub, monkeypatch, mitigate=True, precision=0.1):
    plan = KrausSeriesEstimator(primitive, mitigate=mitigate).plan([pub], precision=precision)
    monkeypatch.setattr(type(primitive), "run", lambda own, _: own.options)
    return adapter_for(primitive, mitigate).submit(plan.jobs[0])


@pytest.mark.parametrize(
    ("chosen", "sent"), [({}, "linear"), ({"extrapolator": "exponential"}, "exponential")]
)
def test_short_rows_are_extrapolated_by_a_line(chosen, sent, monkeypatch):
    options = {"resilience_level": 2, "resilience": {"zne": chosen}}
    found = options_sent(runtime.EstimatorV2(MANILA, options), PUB, monkeypatch, precision=0.5)
    assert found.resilience.zne.extrapolator == sent


@pytest.mark.parametrize(
    ("backend", "pub", "chosen", "mitigate", "is_on"),
    [
        (MANILA, PUB, {}, True, True),
        (MANILA, PUB, {"sequence_type": "XY4", "skip_reset_qubits": False}, "zne", True),
        (MANILA, PUB, {}, False, False),
        (MANILA, PUB, {"enable": False}, True, False),
        (AerSimulator(), PUB, {}, True, False),
        (BACKEND, (circuit_with("control flow"), "IIIIZ"), {}, True, False),
    ],
)
def test_decoupling_where_it_is_allowed(backend, pub, chosen, mitigate, is_on, monkeypatch):
    primitive = runtime.SamplerV2(backend, {"dynamical_decoupling": chosen})
    found = options_sent(primitive, pub, monkeypatch, mitigate).dynamical_decoupling
    assert found.enable is is_on
    assert chosen.items() <= found.model_dump().items()
    assert primitive.options.dynamical_decoupling.enable is False


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("chosen", [{}, {"enable": False}])
def test_decoupling_on_the_server(chosen, monkeypatch):
    server_side = pytest.importorskip("qiskit_ibm_runtime.server_side")
    primitive = server_side.Sampler(MANILA, {"dynamical_decoupling": chosen})
    assert options_sent(primitive, PUB, monkeypatch).dynamical_decoupling.enable is (not chosen)


def test_a_twirled_and_decoupled_extrapolation_in_local_mode():
    options = {"twirling": {"enable_gates": True}, "simulator": {"seed_simulator": 1}}
    estimator = KrausSeriesEstimator(runtime.SamplerV2(MANILA, options), mitigate="zne")
    data = estimator.run([PUB], precision=0.06).result()[0].data
    assert data.stds < 0.1
    assert data.evs == pytest.approx(run(PUB).data.evs, abs=0.3)
