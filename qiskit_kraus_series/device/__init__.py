"""What runs the circuits: the target, placement on it, the transpiler and the forecast of noise."""
