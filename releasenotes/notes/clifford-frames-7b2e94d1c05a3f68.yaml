---
features:
  - |
    Stabilizer pumps and other jump operators that one Clifford frame turns into operators on single
    qubits now run exactly, with no Trotter steps and at any size. Pumping a cluster chain takes 2 to 5
    two-qubit gates a site on a heavy-hex device, at any time.
  - |
    Trotter steps take jump operators of any weight that a Clifford frame brings onto three qubits,
    such as the pumps of a toric code or the loss of a fermion with its Jordan-Wigner string.
