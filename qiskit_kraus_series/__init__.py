"""Simulate the Lindblad equation on quantum computers as a series of Kraus operators."""

from . import models, visualization
from .circuit.diagonal_gates import DiagonalContractionGate, DiagonalPhaseGate
from .circuit.evolution import LindbladEvolution
from .circuit.subtract_gate import SubtractGate
from .exceptions import KrausSeriesError
from .primitives.estimator import KrausSeriesEstimator
from .primitives.job import KrausSeriesJob
from .primitives.plan import KrausSeriesPlan
from .primitives.sampler import KrausSeriesSampler
from .series.bounds import estimate_order, truncation_bound
from .simulation import simulate
from .synthesis.evolution import KrausSeriesEvolution
from .synthesis.series import KrausSeries, KrausTerm
from .systems.analysis import SystemAnalysis
from .systems.system import LindbladSystem
from .trajectory import Trajectory
from .transpiler.passes import DecomposeDiagonalGates, DecomposeSubtractGates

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
    "SubtractGate",
    "SystemAnalysis",
    "Trajectory",
    "estimate_order",
    "models",
    "simulate",
    "truncation_bound",
    "visualization",
]
