"""Trotter steps for local systems: layers, sampled jumps, circuits and the Trotter error."""
