"""Finding structure in a system's operators, which makes its circuits cheaper.

``splitting`` finds the independent blocks, ``commutation`` a closed-form series, ``charge`` a
conserved charge, and ``reach`` the levels that an initial state can reach.
"""
