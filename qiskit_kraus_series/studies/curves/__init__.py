"""Whole curves, correlations and spectra from circuits that run at a few times only.

The channels at different times span a space of small rank. So the value at any time, or a Fourier
transform, is a weighted sum of the values at a few times, the *nodes*. The weights follow from the
system's generator and from which entries of ρ are read; they never depend on the user's state.

``interpolation`` decides whether that pays. It takes the nodes from ``snapshots`` of the channel
(with ``entries`` and ``nodes``) or, for large systems, from ``chebyshev``. ``resolvent`` gives the
weights of a spectrum. ``regression``, ``insertions`` and ``steady_state`` build the circuits of a
correlation, and ``small_values`` runs again what truncation or rounding would hide.
"""
