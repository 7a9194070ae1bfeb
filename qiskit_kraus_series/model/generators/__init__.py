"""Reading a Liouvillian that is given as a superoperator into a Hamiltonian and jumps."""
