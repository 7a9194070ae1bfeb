"""Pictures. Each function takes ``ax=`` and returns the axes; Matplotlib is imported on use."""

from .curves import plot_populations
from .terms import plot_truncation, plot_weights
from .wigner import plot_wigner

__all__ = ["plot_populations", "plot_truncation", "plot_weights", "plot_wigner"]
