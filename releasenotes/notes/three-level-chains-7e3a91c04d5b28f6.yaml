---
features:
  - |
    A chain of three-level sites, given as QuTiP tensors or with ``dims``, now runs by Trotter steps, as
    one of four-level sites does. Each site counts as two qubits in the :doc:`limits </reference/limits>`.
