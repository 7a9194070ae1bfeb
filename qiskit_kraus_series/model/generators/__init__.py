"""Generators that are not given as jumps with a rate each, brought to that form."""

from .equation import Equation
from .rates import read_rate_matrix
from .reading import read_generator

__all__ = ["Equation", "read_generator", "read_rate_matrix"]
