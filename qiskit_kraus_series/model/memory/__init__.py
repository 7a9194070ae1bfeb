"""Non-Markovian memory in a system: bosonic baths, or dynamical maps that are given as they are.

This folder only reads and checks them. The HEOM that turns baths into maps is in ``channels``.
"""
