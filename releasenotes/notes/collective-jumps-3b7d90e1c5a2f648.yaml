---
features:
  - |
    A jump operator that is a sum of one-qubit operators may act on any number of qubits. Trotter steps apply it
    by :ref:`collisions <collisions>`, in 6 ``cz`` for each site and step on a line of qubits. The all-to-all
    Hamiltonian of a cascaded system or a waveguide is recognized, and takes no further gates. See
    :doc:`/tutorials/superradiance`.
