"""Integrating over coefficients that are functions of time."""
