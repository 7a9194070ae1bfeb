"""Expectation values and their variances from shots, filtered one by one.

``combination`` calls the rest in this order: ``readings`` puts all rows into arrays, ``words``
evaluates them, ``sums`` weighs one tally, and ``variance`` gives the error of all together.
"""
