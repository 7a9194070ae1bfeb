"""Spectra in the steady state, as weighted sums of a correlation at a few delays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2

from .. import limits
from ..channels.truncation import NEGLIGIBLE
from ..circuit.evolution import LindbladEvolution, check_samples_have_times
from ..exceptions import InputError
from ..methods.evolution import KrausSeriesEvolution
from ..model.memory.baths import NO_REGRESSION, check_markovian
from ..model.numbers import read_reals
from ..model.system import LindbladSystem, blocks_of, depends_on_time, memories_of
from ..results.plan import KrausSeriesPlan
from ..run.execution.job import result_of
from ..run.primitives.estimator import EstimatorCall
from ..visualization.curves import plot_curves
from .curves.experiments import Experiment, total_of
from .curves.interpolation import Interpolation, Interpolator
from .curves.regression import Regression
from .curves.resolvent import FourierWeights, fourier_weights
from .curves.small_values import aims_to_be_exact, warn_if_hidden
from .simulation import NUMBERS_PER_POINT, read_bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXACT_TOLERANCE = 1e-11
"""The tolerance of an exact run.

It is finer than usual, since the spectrum at weak drive is far below the norms of the operators.
"""
_FAINT = 1e-5
"""The intensity, for operators of norm 1, below which small populations are prepared with care.

The inelastic spectrum is about the intensity squared, and the smallest eigenvalues of the steady
state decide it.
"""
_SHARE_OF_PRECISION = 0.01
"""With shots, the error of the weights as a share of the precision. A finer one adds delays."""


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The result of :func:`.spectrum`, in the order that the frequencies were given.

    Attributes:
        frequencies: The angular frequencies.
        values: The spectrum at each frequency, without any delta functions.
        stds: Their standard errors, which are correlated.
        metadata: The metadata of a :class:`.KrausSeriesEstimator`'s result, with errors in the
            units of ``values``, and three more keys. ``deltas`` lists the frequency, the area and
            its standard error for each part of the correlation that never decays, such as the
            elastic line. ``times_run`` counts the delays at which circuits ran. ``classical_state``
            says whether the steady state was solved for classically.

    Examples:
        A driven qubit scatters some light elastically, into a delta function at frequency 0:

        >>> import numpy as np
        >>> from qiskit_kraus_series import LindbladSystem, spectrum
        >>> lower = np.array([[0, 1], [0, 0]])
        >>> atom = LindbladSystem((lower + lower.T) / 2, [lower])
        >>> light = spectrum(atom, [-1, 0, 1], lower.T, lower)
        >>> [(frequency, area, std)] = light.metadata["deltas"]
        >>> frequency, round(area / (2 * np.pi), 4)
        (0.0, 0.1111)
    """

    frequencies: np.ndarray
    values: np.ndarray
    stds: np.ndarray
    metadata: dict[str, Any]

    def plot(self, *, reference: Any = None, ax: Axes | None = None) -> Axes:
        """Draw the spectrum with its error band.

        Args:
            reference: Values shaped like ``values``, or a function of an array of frequencies that
                gives them, drawn dashed.
            ax: Where to draw; by default in a new figure.

        Returns:
            The Matplotlib axes that were drawn on.

        Raises:
            ImportError: If Matplotlib is not installed.
            ValueError: If ``reference`` has the wrong shape.
        """
        values, stds = self.values[None], self.stds[None]
        ax = plot_curves(self.frequencies, values, stds, ["spectrum"], reference=reference, ax=ax)
        ax.set(xlabel="angular frequency", ylabel="spectrum")
        return ax

    def __repr__(self) -> str:
        peak = np.abs(self.values).argmax()
        return (
            f"<Spectrum at {len(self.values)} frequencies, largest {self.values[peak]:.4g} at "
            f"{self.frequencies[peak]:.4g}>"
        )


@overload
def spectrum(
    system: LindbladSystem,
    frequencies: Any,
    a: Any,
    b: Any,
    *,
    state: Any = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    dry_run: Literal[False] = ...,
) -> Spectrum: ...
@overload
def spectrum(
    system: LindbladSystem,
    frequencies: Any,
    a: Any,
    b: Any,
    *,
    state: Any = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    dry_run: Literal[True],
) -> KrausSeriesPlan: ...
@overload
def spectrum(
    system: LindbladSystem,
    frequencies: Any,
    a: Any,
    b: Any,
    *,
    state: Any = ...,
    synthesis: KrausSeriesEvolution | None = ...,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = ...,
    precision: float | None = ...,
    dry_run: bool,
) -> Spectrum | KrausSeriesPlan: ...
def spectrum(
    system: LindbladSystem,
    frequencies: Any,
    a: Any,
    b: Any,
    *,
    state: Any = None,
    synthesis: KrausSeriesEvolution | None = None,
    estimator: BaseEstimatorV2 | BaseSamplerV2 | None = None,
    precision: float | None = None,
    dry_run: bool = False,
) -> Spectrum | KrausSeriesPlan:
    r"""Measure the spectrum :math:`\int \langle a(\tau)\, b(0)\rangle\, e^{-i\omega\tau} d\tau`.

    As in QuTiP, that is twice the real part of the integral over positive delays, in the steady
    state. The delays are chosen from the system's generator.

    **The steady state is solved for classically**, and the circuits only prepare it;
    ``metadata["classical_state"]`` is then true. Where there are several, or the state is too large
    to prepare, the circuits apply the channel to infinite time instead. The operators and the
    evolution over the delays always run as circuits.

    Args:
        system: The Lindblad equation, which must not depend on time.
        frequencies: One angular frequency, or several in any order.
        a: The later operator, in any form that :class:`.LindbladSystem` takes.
        b: The earlier operator, in any such form.
        state: Where there are several steady states, the state that the system starts from.
        synthesis: How the evolution becomes circuits. It may set neither an ``order`` nor
            ``method="steps"``.
        estimator: A :class:`.KrausSeriesEstimator`, or a V2 primitive for one to wrap. By default
            the circuits are simulated exactly.
        precision: For operators of norm 1, the standard error times the full width of the system's
            narrowest line. It is a plain number in any units of time.
        dry_run: If true, nothing is sent.

    Returns:
        A :class:`.Spectrum`, or in a dry run the :class:`.KrausSeriesPlan` that would run.

    Raises:
        ValueError: If an argument is invalid, the system depends on time or has a non-Markovian
            bath, or ``state`` is ``None`` and there is no unique steady state.
        KrausSeriesError: If the run would pass a size limit, a mode grows, or a line is so narrow
            that rounding would hide it.

    Examples:
        A qubit that decays at rate 1 absorbs in the Lorentzian line 1 / (ω² + 1/4):

        >>> import numpy as np
        >>> from qiskit_kraus_series import LindbladSystem, spectrum
        >>> lower = np.array([[0, 1], [0, 0]])
        >>> decay = LindbladSystem(None, [lower])
        >>> spectrum(decay, [0, 0.5, 1], lower, lower.T).values.round(3)
        array([4. , 2. , 0.8])
    """
    system, frequencies = read_bound(system), _read_frequencies(frequencies)
    check_markovian(memories_of(system), "spectrum", NO_REGRESSION)
    check_samples_have_times(system)
    if depends_on_time(system):
        raise InputError(
            "The system depends on time, so it has no steady state and no spectrum. Move to a "
            "frame in which it is constant, or transform a correlation yourself."
        )
    estimator = EstimatorCall(estimator)
    asked = Interpolator.read(True, synthesis, estimator, precision)
    if asked.synthesis.order is not None or asked.synthesis.method == "steps":
        raise InputError('A spectrum needs exact channels. Leave out order and method="steps".')
    regression = Regression.read(
        system,
        state,
        {"a": a, "b": b},
        synthesis=synthesis,
        request=estimator.request_for(precision, 0.0, np.inf),
        settles=True,
        dry_run=dry_run,
    )
    scales = regression.scales
    is_faint = aims_to_be_exact(asked) and 0 < scales.typical < _FAINT * regression.norm
    if is_faint:
        regression = regression.for_small_values()
    evolving = regression.evolving(np.zeros(1))
    tolerance = max(_SHARE_OF_PRECISION * (asked.precision or 0), _EXACT_TOLERANCE)
    found = fourier_weights(blocks_of(evolving), regression.later, frequencies, tolerance)
    is_exact = asked.precision == 0
    curve = _real_weights(found, is_exact)
    if synthesis is None and not asked.precision:
        is_mixed = is_exact and regression.is_steady and regression.suits_one_circuit
        dilation = "stinespring" if is_mixed else "auto"
        synthesis = KrausSeriesEvolution(tolerance=_EXACT_TOLERANCE, dilation=dilation)
    experiments = _experiments(regression, evolving, curve, curve.synthesis(synthesis))
    keeps_projectors = is_faint and regression.problem.keeps_unitaries
    experiments = [replace(own, keeps_projectors=keeps_projectors) for own in experiments]
    pubs = [experiment.pub for experiment in experiments]
    if dry_run:
        return estimator.dry_run_plan(pubs, precision)
    results = result_of(estimator.run(pubs, precision=precision))
    (values,), (variances,), metadata, _ = total_of([*map(Experiment.read, experiments, results)])

    if is_exact:
        by_real, by_imaginary = np.split(values, 2)
        values, variances = (by_real.real - by_imaginary.imag) / 2, sum(np.split(variances, 2)) / 2
    values, areas = np.split(values, [len(frequencies)])
    stds, area_stds = np.split(np.sqrt(variances), [len(frequencies)])
    areas, area_stds = (2 * np.pi / curve.unit * own for own in (areas, area_stds))
    if is_faint:
        error = scales.passing * metadata["truncation_error"]
        error += NEGLIGIBLE * curve.magnification * (scales.passing if keeps_projectors else 1)
        warn_if_hidden(np.abs(values).max(), error * regression.norm)
    rounding = 1e-9 * np.abs(areas).max()
    deltas = [
        (float(line), float(area), float(std))
        for line, area, std in zip(found.lines, areas, area_stds)
        if not line or abs(area) > max(rounding, _EXACT_TOLERANCE * regression.norm)
    ]
    metadata |= {"times_run": len(found.delays), "deltas": deltas}
    metadata |= {"classical_state": regression.is_steady}
    return Spectrum(frequencies, values, stds, metadata)


def _read_frequencies(value: Any) -> np.ndarray:
    frequencies = np.atleast_1d(read_reals(value, "frequencies", signed=True))
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(
            f"frequencies must be one number or a list of them, but has shape {frequencies.shape}."
        )
    count = NUMBERS_PER_POINT * len(frequencies)
    limits.check_table(count, "The table of frequencies", "Use fewer of them.")
    return frequencies


def _real_weights(found: FourierWeights, is_exact: bool) -> Interpolation:
    """Return real weights, whose outputs are the spectrum and then the undamped lines.

    With shots, the nodes are pairs of a phase and a delay: at the phase φ, a circuit gives the real
    part of e^{iφ} times the correlation. An exact run reads both parts from one circuit. Its
    outputs come twice, by twice the real and the imaginary weights, and their mean is taken.
    """
    # The inverse of the narrowest line's full width.
    unit = found.lifetime / 2
    weights = np.vstack([2 * found.weights, unit * found.amplitudes])
    errors = {"truncation_error": 2 * float(found.error)}
    if is_exact:
        both = 2 * np.vstack([weights.real, weights.imag])
        return Interpolation(found.delays, both, errors, unit=unit)
    phases = np.repeat([0, np.pi / 2], len(found.delays))
    nodes = np.column_stack([phases, np.tile(found.delays, 2)])
    return Interpolation(nodes, np.hstack([weights.real, weights.imag]), errors, unit=unit)


def _experiments(
    regression: Regression,
    evolving: LindbladSystem,
    curve: Interpolation,
    synthesis: KrausSeriesEvolution | None,
) -> list[Experiment]:
    """Return the experiments whose outputs add up to the spectrum and its undamped lines."""
    waiting = None
    if not regression.is_steady:
        settling = regression.settling(np.array([np.inf]))
        waiting = LindbladEvolution(settling, np.inf, synthesis=synthesis)
    delay = LindbladEvolution(evolving, Parameter("t"), synthesis=synthesis)
    experiments, control = [], regression.problem.circuit.num_qubits
    for circuit, operator, _ in regression.circuits(waiting, delay):
        measured = operator
        if curve.nodes.ndim == 2:
            circuit.rz(Parameter("phase"), control)
            measured = {
                string: complex(coefficient.real) for string, coefficient in operator.items()
            }
        experiments.append(Experiment(circuit, [measured], curve))
    return experiments
