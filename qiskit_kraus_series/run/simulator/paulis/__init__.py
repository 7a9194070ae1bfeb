"""Circuits simulated in the basis of Pauli strings, where gates and channels are real matrices.

``network`` writes a circuit so. ``dense`` takes a whole state forward, exactly. For more qubits,
``walk`` takes an observable backward as a sum of ``strings`` from which the small ones are dropped,
and ``convergence`` finds how small. ``rows`` does either for a table of parameter values.
"""
