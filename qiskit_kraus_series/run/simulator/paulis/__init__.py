"""The default simulator's two methods that work in the basis of Pauli strings.

``network`` turns a circuit into Pauli transfer matrices. ``dense`` takes the whole density matrix
forward through them, exactly. For more qubits, ``propagation`` takes an observable backward as a
sum of strings and drops those below a threshold, and ``convergence`` lowers that threshold until
the value is good enough. ``rows`` runs either method for a table of parameter values.

An observable here is a product of one-qubit factors, a ``Word``. Work is counted in about the
nanoseconds of one core, so that no decision depends on the clock.
"""
