---
features:
  - |
    Stabilizer pumps and other jump operators that one Clifford frame turns into operators on single
    qubits now run exactly, with no Trotter steps and at any size. Pumping a cluster chain takes 2 to 5
    two-qubit gates a site on a heavy-hex device, at any time.
