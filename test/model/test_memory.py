"""Reading baths and given maps, and what such a system refuses."""

import pickle
import sys

import numpy as np
import pytest
import qutip
from qiskit.circuit import Parameter
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    estimate_order,
    simulate,
    spectrum,
)

from ..baths import DRUDE, ONE_EXPONENT, SPIN, X, Z, evolving

from_density = qutip.BosonicEnvironment.from_spectral_density
BATHED = LindbladSystem(SPIN, baths=[(ONE_EXPONENT, Z)])
FLIPPED = LindbladSystem.from_channels([1, 2], [qutip.to_super(X), np.eye(4)])
either = pytest.mark.parametrize("system", [BATHED, FLIPPED], ids=["baths", "from_channels"])


def exponentials(coefficient, rate):
    return qutip.ExponentialBosonicEnvironment([coefficient], [rate], [], [])


@pytest.mark.parametrize(
    ("baths", "message"),
    [
        ([(DRUDE, qutip.sigmam())], r"coupling of baths\[0\] is not Hermitian"),
        ([(ONE_EXPONENT, Z), (DRUDE, qutip.qeye(3))], r"coupling of baths\[1\] is 3x3"),
        ([(DRUDE, qutip.QobjEvo([Z, lambda t: t]))], "depends on time"),
        ([DRUDE], "must be a pair"),
        (DRUDE, "must be a pair"),
        ([(Z, DRUDE)], "second place"),
        ([(np.exp, Z)], "must be a QuTiP BosonicEnvironment"),
        ([((ONE_EXPONENT, {}), Z)], "pair that approximate returns"),
        ([(exponentials(1, -1), Z)], "grows"),
        ([(exponentials(np.nan, 1), Z)], "NaN or infinite"),
        ([(qutip.DrudeLorentzEnvironment(-1, 1, 1), Z)], "temperature .* must not be negative"),
        ([(qutip.DrudeLorentzEnvironment(1, -1, 1), Z)], "is negative at ω"),
        ([(from_density(lambda w: w * np.exp(-w)), Z)], "needs a temperature"),
        ([(from_density(lambda w: w, T=1), Z)], "does not fall off"),
        ([(from_density(lambda w: w, T=1, wMax=0), Z)], "wMax = 0"),
        ([(from_density(lambda w: np.nan * w, T=1), Z)], "NaN or infinite"),
    ],
)
def test_bad_baths(baths, message):
    with pytest.raises(KrausSeriesError, match=message):
        LindbladSystem(SPIN, baths=baths)


@pytest.mark.parametrize(
    ("times", "channels", "message"),
    [
        ([1], [0.9 * np.eye(4)], r"channels\[0\] does not keep the trace"),
        ([1], [np.diag([1, 1j, 1, 1])], "does not keep ρ Hermitian"),
        ([1, 2], [np.eye(4)], "times has 2 entries, but channels has 1"),
        ([1, 1], [np.eye(4)] * 2, "twice"),
        ([-1], [np.eye(4)], "none of them negative"),
        ([1, 2], [np.eye(4), np.eye(9)], r"channels\[1\] is on 3 levels"),
        ([1], [np.eye(2)], "d² by d²"),
        ([1], [X], "no superoperator"),
        ([1], [Operator(np.eye(4))], "no channel"),
        ([1], [Kraus(np.eye(3, 2))], "must keep them"),
        ([1], [Kraus(np.eye(64))], "the limit is 32"),
        ([1, 2], [qutip.to_super(qutip.qeye(dims)) for dims in ([2, 3], [3, 2])], "disagree"),
    ],
)
def test_bad_maps(times, channels, message):
    with pytest.raises(KrausSeriesError, match=message):
        LindbladSystem.from_channels(times, channels)


def test_dims_must_fit_the_maps():
    with pytest.raises(KrausSeriesError, match="the channels are on 2 levels"):
        LindbladSystem.from_channels([1], [np.eye(4)], dims=[3])


def test_without_qutip_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(KrausSeriesError, match=r"pip install .*\[baths\]"):
        LindbladSystem("X", baths=[(DRUDE, "Z")])
    with pytest.raises(ImportError, match=r"pip install .*\[baths\]"):
        simulate(BATHED, "0", [0.123], "Z")
    assert simulate(LindbladSystem.from_channels(1, np.eye(4)), "0", 1, "Z").evs == pytest.approx(1)


@pytest.mark.parametrize(
    "bath",
    [(qutip.DrudeLorentzEnvironment(1, 0, 1), Z), (exponentials(0, 1), Z), (DRUDE, qutip.qeye(2))],
)
def test_a_bath_that_does_nothing_leaves_the_result_exact(bath):
    trajectory = simulate(LindbladSystem(X, baths=[bath]), "0", [1], Z)
    assert trajectory.evs == pytest.approx(np.cos(2))
    assert trajectory.metadata["bath_error"] == 0


def test_systems_are_equal_by_value_and_survive_pickle():
    def bathed(strength, coupling=Z):
        environment = from_density(lambda w: strength * w * np.exp(-w), T=1)
        return LindbladSystem(SPIN, baths=(environment, coupling))

    unflipped = LindbladSystem.from_channels([1, 2], [np.eye(4)] * 2)
    systems = [bathed(1), bathed(2), bathed(1, X), BATHED, LindbladSystem(SPIN), FLIPPED, unflipped]
    assert len(set(systems)) == len(systems)
    assert {bathed(1), *pickle.loads(pickle.dumps(systems))} == set(systems)
    assert "1 bath(s)" in repr(BATHED)
    assert "maps at 3 time(s)" in repr(FLIPPED)


def test_binding_a_parameter_keeps_the_baths():
    system = LindbladSystem([[SPIN, Parameter("p")]], baths=[(ONE_EXPONENT, Z)])
    assert system.assign_parameters([1]) == BATHED


@pytest.mark.parametrize("form", [SparsePauliOp, lambda label: SparsePauliOp(label).to_matrix()])
def test_a_shared_bath_joins_its_qubits_in_one_block(form):
    couplings = [form(["IIIZ", "IIZI"]), form("IZII")]
    system = LindbladSystem(form("XIII"), baths=[(ONE_EXPONENT, own) for own in couplings])
    assert sorted(system.analyze().blocks) == [(0, 1), (2,), (3,)]


def test_a_time_that_was_not_given_is_refused_on_every_path():
    for call in (
        lambda: simulate(FLIPPED, "0", [1, 1.5, 2], "Z"),
        lambda: LindbladEvolution(FLIPPED, 1.5),
        lambda: KrausSeriesEstimator().run([(evolving(FLIPPED, Parameter("t")), "Z", [1, 1.5, 2])]),
    ):
        with pytest.raises(KrausSeriesError, match=r"from_channels was not given the time 1\.5"):
            call()
    with pytest.raises(KrausSeriesError, match="start must be 0"):
        simulate(FLIPPED, "0", [2], "Z", start=1)


@pytest.mark.parametrize(("time", "message"), [(-1, "negative"), (np.inf, "infinite")])
def test_baths_need_a_finite_time_forward(time, message):
    with pytest.raises(KrausSeriesError, match=f"time is {message}"):
        simulate(BATHED, "0", [time], "Z")


@either
def test_what_needs_a_lindblad_equation_is_refused_by_name(system):
    with pytest.raises(KrausSeriesError, match=r"correlation cannot .* do not compose"):
        correlation(system, "0", [1], X, X)
    with pytest.raises(KrausSeriesError, match=r"spectrum cannot .* do not compose"):
        spectrum(system, [0, 1], X, X)
    with pytest.raises(KrausSeriesError, match="bound cannot"):
        estimate_order(system, 1, 1e-3)
    for name, value in (("method", "steps"), ("order", 2)):
        with pytest.raises(KrausSeriesError, match=name):
            simulate(system, "0", [1], "Z", synthesis=KrausSeriesEvolution(**{name: value}))


@either
def test_a_second_evolution_warns_that_it_starts_afresh(system):
    with pytest.warns(UserWarning, match="afresh"):
        KrausSeriesEstimator().run([(evolving(system, 1, 1), "Z")]).result()


@either
@pytest.mark.filterwarnings("error")
def test_evolutions_side_by_side_do_not_warn(system):
    once = evolving(system, 1)
    pair, one = KrausSeriesEstimator().run([(once.tensor(once), "ZZ"), (once, "Z")]).result()
    assert pair.data.evs == pytest.approx(one.data.evs**2, abs=3e-3)
