"""Simulate the Lindblad equation on quantum computers as a series of Kraus operators."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .released_modules import ReleasedModuleFinder

if TYPE_CHECKING:
    from . import models, visualization
    from .circuit.diagonal_gates import DiagonalContractionGate, DiagonalPhaseGate
    from .circuit.evolution import LindbladEvolution
    from .circuit.subtract_gate import SubtractGate
    from .device.transpiler.passes import DecomposeDiagonalGates, DecomposeSubtractGates
    from .exceptions import KrausSeriesError
    from .methods.bounds import estimate_order, truncation_bound
    from .methods.evolution import KrausSeriesEvolution
    from .methods.series import KrausSeries, KrausTerm
    from .model.analysis import SystemAnalysis
    from .model.system import LindbladSystem
    from .results.plan import KrausSeriesPlan
    from .run.execution.job import KrausSeriesJob
    from .run.primitives.estimator import KrausSeriesEstimator
    from .run.primitives.sampler import KrausSeriesSampler
    from .studies.correlations import correlation
    from .studies.simulation import simulate
    from .studies.spectra import Spectrum, spectrum
    from .studies.trajectory import Trajectory

__version__ = "0.1.0"

__all__ = [
    "DecomposeDiagonalGates",
    "DecomposeSubtractGates",
    "DiagonalContractionGate",
    "DiagonalPhaseGate",
    "KrausSeries",
    "KrausSeriesError",
    "KrausSeriesEstimator",
    "KrausSeriesEvolution",
    "KrausSeriesJob",
    "KrausSeriesPlan",
    "KrausSeriesSampler",
    "KrausTerm",
    "LindbladEvolution",
    "LindbladSystem",
    "Spectrum",
    "SubtractGate",
    "SystemAnalysis",
    "Trajectory",
    "correlation",
    "estimate_order",
    "models",
    "simulate",
    "spectrum",
    "truncation_bound",
    "visualization",
]

_HOMES = {
    "correlation": ".studies.correlations",
    "DiagonalContractionGate": ".circuit.diagonal_gates",
    "DiagonalPhaseGate": ".circuit.diagonal_gates",
    "LindbladEvolution": ".circuit.evolution",
    "SubtractGate": ".circuit.subtract_gate",
    "KrausSeriesError": ".exceptions",
    "KrausSeriesEstimator": ".run.primitives.estimator",
    "KrausSeriesJob": ".run.execution.job",
    "KrausSeriesPlan": ".results.plan",
    "KrausSeriesSampler": ".run.primitives.sampler",
    "estimate_order": ".methods.bounds",
    "truncation_bound": ".methods.bounds",
    "simulate": ".studies.simulation",
    "Spectrum": ".studies.spectra",
    "spectrum": ".studies.spectra",
    "KrausSeriesEvolution": ".methods.evolution",
    "KrausSeries": ".methods.series",
    "KrausTerm": ".methods.series",
    "SystemAnalysis": ".model.analysis",
    "LindbladSystem": ".model.system",
    "Trajectory": ".studies.trajectory",
    "DecomposeDiagonalGates": ".device.transpiler.passes",
    "DecomposeSubtractGates": ".device.transpiler.passes",
}

sys.meta_path.append(ReleasedModuleFinder())


def __getattr__(name: str) -> Any:
    # Names load on use, so that finishing a saved plan imports nothing that builds circuits.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in ("models", "visualization", "limits", "exceptions"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
