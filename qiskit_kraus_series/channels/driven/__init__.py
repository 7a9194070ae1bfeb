"""Equations whose coefficients are functions of time: sampling the functions, and integrating."""
