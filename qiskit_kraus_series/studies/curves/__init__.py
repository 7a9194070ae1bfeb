"""Which times to run, and the weights that give whole curves and spectra from those.

The weights come from the system's generator and from which entries of ρ are read. Nothing here
sees the user's state.
"""
