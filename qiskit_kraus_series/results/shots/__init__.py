"""Expectation values and their variances from the shots of a wrapped Sampler.

``combination`` calls the rest in this order: ``readings`` puts the bit strings of all rows into
arrays, ``strings`` evaluates Pauli strings and projectors on them, ``sums`` adds up one tally, and
``variance`` gives the error of all tallies together.
"""
