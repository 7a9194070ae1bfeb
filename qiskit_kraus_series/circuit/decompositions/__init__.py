"""Decompositions into one- and two-qubit gates, most of which add their gates to a ``Sketch``.

Throughout, the first qubit of a list is the least significant bit of a basis state's number. Arrays
of angles or matrices have a first axis over the rows of the sketch's table. The gates are the same
for all rows.
"""
