from . import models
from .circuit.diagonal_gates import DiagonalContractionGate, DiagonalPhaseGate
from .circuit.evolution import LindbladEvolution
from .circuit.subtract_gate import SubtractGate
from .exceptions import KrausSeriesError
from .synthesis.evolution import KrausSeriesEvolution
from .systems.system import LindbladSystem
