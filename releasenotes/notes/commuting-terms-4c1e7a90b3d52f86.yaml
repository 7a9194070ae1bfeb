---
features:
  - |
    In Trotter steps, a Hamiltonian term on three or more qubits now takes a short exact circuit
    between neighbors wherever its Pauli strings commute. That covers blockade terms, spin strings
    and controlled hopping, in any Pauli letters and any numbering of the sites. Terms that commute
    as operators share a layer even where they overlap, and gates cancel from one term to the next.
    Four steps of a blockade chain take 13 ``cz`` a site, with no routing.
  - |
    Trotter steps now take Hamiltonian Pauli strings of any weight, such as Jordan-Wigner strings.
