"""Circuits whose single-qubit gates are fitted numerically, between fixed ``cz`` gates."""
