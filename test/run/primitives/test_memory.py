"""Systems with baths, and with given maps, through the primitives and on a device."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import (
    PTM,
    Choi,
    Kraus,
    SparsePauliOp,
    SuperOp,
    random_density_matrix,
    random_quantum_channel,
)
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesPlan,
    KrausSeriesSampler,
    LindbladSystem,
    simulate,
)

from ...baths import ONE_EXPONENT, SPIN, UP, X, Z, by_hierarchy, evolving
from ...benchmarks.scheduled import ScheduledSampler
from ...doubles import CountingPassManager

BATHS = [(ONE_EXPONENT, Z)]
SYSTEM = LindbladSystem(SPIN, baths=BATHS)
TIMES = np.linspace(0, 12, 5)
TRANSPOSE = np.eye(4)[[0, 2, 1, 3]]


@pytest.fixture(scope="module")
def expected():
    return by_hierarchy(SPIN, BATHS, UP, TIMES, [Z])[0]


@settings(max_examples=5)
@given(
    seed=st.integers(0, 1000),
    levels=st.integers(2, 4),
    form=st.sampled_from([Kraus, Choi, lambda channel: SuperOp(channel).data]),
)
def test_given_maps_in_any_order(seed, levels, form):
    channels = [random_quantum_channel(levels, rank=2, seed=seed + k) for k in range(2)]
    system = LindbladSystem.from_channels([0.3, 0.1], map(form, channels))
    state = random_density_matrix(levels, seed=seed)
    found = simulate(system, state, [0, 0.1 + 0.2, 0.1]).states
    for own, expected in zip(found, [state, *map(state.evolve, channels)], strict=True):
        assert np.allclose(own.data, expected.data, atol=1e-6)


def test_qutips_propagators_keep_their_subsystems():
    lowering = qutip.destroy(3) & qutip.qeye(2)
    hamiltonian = (lowering + lowering.dag()) * (qutip.qeye(3) & qutip.sigmay())
    maps = [(time * qutip.liouvillian(hamiltonian, [lowering])).expm() for time in (0, 1)]
    system, state = LindbladSystem.from_channels([0, 1], maps), qutip.basis([3, 2], [2, 0])
    assert system.dims == (3, 2)
    found = simulate(system, state, [1], hamiltonian**2 + lowering.dag() * lowering).evs
    assert found == pytest.approx(
        qutip.expect(hamiltonian**2 + lowering.dag() * lowering, maps[1](state.proj())), abs=1e-5
    )


@pytest.mark.parametrize(
    ("primitive", "precision"),
    [(None, None), (StatevectorEstimator(), None), (StatevectorSampler(seed=1), 0.05)],
)
def test_a_map_that_is_not_completely_positive_gets_signed_weights(primitive, precision):
    system = LindbladSystem.from_channels([1, 2], [TRANSPOSE, PTM(np.diag([1, 1, 1.2, 1]))])
    trajectory = simulate(system, "r", [0, 1, 2], "Y", estimator=primitive, precision=precision)
    assert (np.abs(trajectory.evs - [1, -1, 1.2]) <= 4 * trajectory.stds + 1e-6).all()


def test_signed_weights_are_refused_where_they_cannot_be_used():
    system = LindbladSystem.from_channels([1], [TRANSPOSE])
    with pytest.raises(KrausSeriesError, match="not completely positive"):
        simulate(system, "0", [1], "Z", synthesis=KrausSeriesEvolution(dilation="stinespring"))
    with pytest.raises(KrausSeriesError, match="not completely positive"):
        KrausSeriesSampler().run([evolving(system, 1).measure_all(inplace=False)]).result()


def test_the_sampler_takes_a_solvers_rounding_for_a_channel():
    nearly = PTM(np.diag([1, 1, -1, -1 - 1e-6]))
    circuit = evolving(LindbladSystem.from_channels([1], [nearly]), 1).measure_all(inplace=False)
    (result,) = KrausSeriesSampler().run([circuit], shots=50).result()
    assert result.data.meas.get_counts() == {"1": 50}


def test_every_time_is_run_though_interpolation_is_asked():
    times = np.linspace(0, 3, 30)
    trajectory = simulate(SYSTEM, UP, times, Z, interpolate=True)
    assert trajectory.metadata["times_run"] == len(times)
    assert np.allclose(trajectory.evs, by_hierarchy(SPIN, BATHS, UP, times, [Z]), atol=1e-3)


def test_a_gradient_takes_the_angles_around_an_evolution_and_no_parameter_inside():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("angle"), 0)
    circuit.compose(evolving(SYSTEM, 2.0), inplace=True)
    (result,) = KrausSeriesEstimator().gradient([(circuit, "Z", [0.4])]).result()
    states = (qutip.spin_coherent(0.5, 0.4 + shift, 0) for shift in (np.pi / 2, -np.pi / 2))
    ahead, behind = (by_hierarchy(SPIN, BATHS, own, [0, 2], [Z])[0, 1] for own in states)
    error = abs(result.data.evs[0] - (ahead - behind) / 2)
    assert error <= 3 * result.metadata["bath_error"] <= 3e-3

    swept = LindbladSystem([[SPIN, Parameter("p")]], baths=BATHS)
    given = LindbladSystem.from_channels([1], [TRANSPOSE])
    for inside in (evolving(swept, 2.0), evolving(given, Parameter("t"))):
        with pytest.raises(KrausSeriesError, match="gradient cannot take a system that"):
            KrausSeriesEstimator().gradient([(inside, "Z", [1.0])])


def test_the_sampler_on_a_device(expected):
    circuit = evolving(SYSTEM, Parameter("t")).measure_all(inplace=False)
    sampler = KrausSeriesSampler(ScheduledSampler(FakeManilaV2(), seed=1, loudness=0), seed=1)
    (result,) = sampler.run([(circuit, TIMES)], shots=2000).result()
    assert np.allclose(1 - 2 * result.data.meas.array.mean(axis=(1, 2)), expected, atol=0.08)
    assert 0 < result.metadata["bath_error"] < 0.02


@pytest.mark.parametrize("source", ["baths", "from_channels"])
def test_one_shallow_circuit_serves_all_times_on_a_device(source):
    backend = FakeManilaV2()
    manager = CountingPassManager(generate_preset_pass_manager(1, backend))
    times = np.linspace(1, 50, 40)
    channels = [random_quantum_channel(2, seed=seed) for seed in range(len(times))]
    system = SYSTEM if source == "baths" else LindbladSystem.from_channels(times, channels)
    estimator = KrausSeriesEstimator(ScheduledSampler(backend), pass_manager=manager)
    plan = estimator.plan([(evolving(system, Parameter("t")), "Z", times)], precision=0.02)
    assert manager.runs == 1
    assert plan.two_qubit_gates <= 3


def test_a_saved_plan_keeps_the_error_of_its_baths(expected, tmp_path):
    sampler = StatevectorSampler(seed=2)
    pub = evolving(SYSTEM, Parameter("t")), "Z", TIMES
    KrausSeriesEstimator(sampler).plan([pub], precision=0.03).save(tmp_path / "plan.zip")
    plan = KrausSeriesPlan.load(tmp_path / "plan.zip")
    (result,) = plan.reconstruct([sampler.run(job).result() for job in plan.jobs])
    assert (np.abs(result.data.evs - expected) <= 4 * result.data.stds + 0.01).all()
    assert 0 < result.metadata["bath_error"] <= 0.015
    assert "bath error" in repr(plan)


def test_a_hundred_qubits_with_their_own_baths():
    def on(letter, qubit):
        return SparsePauliOp.from_sparse_list([(letter, [qubit], 1)], 100)

    fields = np.resize([0.3, 0.8], 100)
    hamiltonian = SparsePauliOp.sum([field * on("X", k) for k, field in enumerate(fields)])
    system = LindbladSystem(hamiltonian, baths=[(ONE_EXPONENT, on("Z", k)) for k in range(100)])
    trajectory = simulate(system, "0" * 100, [0, 3], [on("Z", k) for k in range(100)])
    pair = [by_hierarchy(field * X, BATHS, UP, [0, 3], [Z])[0] for field in fields[:2]]
    error = np.abs(trajectory.evs - np.tile(pair, (50, 1))).max()
    assert error <= 3 * trajectory.metadata["bath_error"] <= 3e-3


def test_samples_share_their_error_among_all_the_blocks():
    couplings = [SparsePauliOp.from_sparse_list([("Z", [k], 1)], 12) for k in range(12)]
    strong = qutip.ExponentialBosonicEnvironment([0.3], [1.0], [], [])
    system = LindbladSystem(None, baths=[(strong, coupling) for coupling in couplings])
    circuit = evolving(system, 2).measure_all(inplace=False)
    (result,) = KrausSeriesSampler().run([circuit], shots=100).result()
    assert result.metadata["bath_error"] <= 0.5 / 100**0.5
