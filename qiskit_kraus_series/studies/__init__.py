"""One call from a system to a result: trajectories, correlations and spectra."""
