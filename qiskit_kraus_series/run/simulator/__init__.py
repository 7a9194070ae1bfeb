"""The default primitives, on Aer."""
