import sys

import numpy as np
import pytest
import qutip
from matplotlib import pyplot
from qiskit.quantum_info import random_density_matrix

from qiskit_kraus_series import (
    KrausSeriesError,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
    truncation_bound,
)
from qiskit_kraus_series.visualization import (
    plot_populations,
    plot_truncation,
    plot_weights,
    plot_wigner,
)

from ..cases import A4, BEYOND, N4, OSCILLATOR, series_of

SYSTEM = models.damped_oscillator(2, 2.0, 0.4)


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_a_trajectory_with_bands_and_a_reference(ax):
    result = simulate(SYSTEM, "+r", [2, 0, 1], {"n": N4, "a": A4}, precision=0.01)
    assert result.plot(ax=ax, reference=result.evs + 1) is ax
    drawn = curves(ax)
    assert list(drawn)[:4] == ["n", "Re a", "Im a", "reference"]
    np.testing.assert_allclose(drawn["Im a"], [[0, 1, 2], result.evs[1, [1, 2, 0]].imag])
    np.testing.assert_allclose(drawn["reference"][1], drawn["n"][1] + 1)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((result.evs[0].real + result.stds[0]).max())


def test_a_reference_function_is_drawn_smoothly_on_new_axes(ax):
    new = simulate(SYSTEM, "11", [0, 1], N4).plot(reference=lambda t: 3 * np.exp(-0.4 * t))
    times, values = curves(new)["reference"]
    assert new is not ax
    assert len(times) > 100
    np.testing.assert_allclose(values, 3 * np.exp(-0.4 * times))


def test_populations_as_curves(ax):
    assert simulate(SYSTEM, "01", [0, 1]).plot(ax=ax) is ax
    np.testing.assert_allclose(curves(ax)["level 1"][1], [1, np.exp(-0.4)])


def test_many_populations_as_a_map(ax):
    plot_populations(simulate(LindbladSystem(None, dims=[12]), "9", [0, 1]), ax=ax)
    np.testing.assert_allclose(
        ax.collections[0].get_array().reshape(12, 2)[:, 1], np.eye(12)[9], atol=1e-12
    )


def test_weights(ax):
    series = series_of(OSCILLATOR, 1.3)
    assert plot_weights(series, ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches] == [term.weight for term in series]


def test_truncation_error_against_order(ax):
    assert plot_truncation(LindbladEvolution(SYSTEM, 1.3), range(5), ax=ax) is ax
    assert curves(ax)["exact"][1, 2] == pytest.approx((1 - np.exp(-0.52)) ** 3)
    assert curves(ax)["a-priori bound"][1, 4] == truncation_bound(SYSTEM, 1.3, 4)
    thermal = plot_truncation(LindbladEvolution(LindbladSystem(*BEYOND["thermal"]), 1.0), range(3))
    assert list(curves(thermal)) == ["exact"]


@pytest.mark.parametrize(
    "state", [random_density_matrix(7, seed=1).data, qutip.coherent(40, 2 + 1j).full()]
)
def test_the_wigner_function_is_qutips(state, ax):
    assert plot_wigner(state, extent=5, ax=ax) is ax
    grid = np.linspace(-5, 5, 121)
    expected = qutip.wigner(qutip.Qobj(state), grid, grid)
    np.testing.assert_allclose(ax.collections[0].get_array().reshape(121, 121), expected, atol=1e-9)


def test_refusals(monkeypatch):
    result = simulate(SYSTEM, "11", [0, 1], N4)
    for call, message in [
        (lambda: result.plot(reference=[1, 2, 3]), "reference has shape"),
        (lambda: plot_populations(result), "holds no states"),
        (lambda: plot_weights(result), "must be a KrausSeries"),
        (lambda: plot_wigner(np.ones((2, 3))), "ket or density matrix"),
    ]:
        with pytest.raises(KrausSeriesError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(KrausSeriesError, match="pip install matplotlib"):
        result.plot()
