---
other:
  - |
    The default Estimator runs circuits with large channels, such as those of a cavity and an atom,
    several times faster and in less RAM. It applies the Kraus operators in a circuit to the state
    that the circuit has prepared, without simulating their ancillas.
