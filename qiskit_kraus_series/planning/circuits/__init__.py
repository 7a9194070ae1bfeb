"""Turning the terms that a plan runs into few circuits that the wrapped primitive can run.

A *wire* is a qubit of the user's program, before ancillas are added and before transpilation. A
*slot* is a place in the program that each term fills with a *template*, a small circuit with free
angles. A *filter* is an ancilla that must read 0 for a shot to count.

``cone_groups`` decides which light cones fit on the device together, and ``sweeps`` packs their
terms into parametrized circuits. ``assembly`` builds each of those, with ``ancillas`` to allocate
its ancillas and ``transpiling`` to put it on the device.
"""
