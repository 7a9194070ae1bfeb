"""The default Estimator and Sampler, which simulate circuits when the user names no primitive.

``estimator`` and ``sampler`` are the entry points. The Estimator reads a circuit as gates and
channels on wires (``actions``), cuts it into light cones (``splitting``), and runs each by the
cheapest method that holds it (``subcircuit``): one of Aer's, a mixture of state vectors
(``mixtures``), or Pauli transfer matrices (``paulis``).
"""
