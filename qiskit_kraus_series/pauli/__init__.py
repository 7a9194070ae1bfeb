"""States, observables and channels in the basis of Pauli strings, where all of them are real.

The letters I, X, Y and Z are the digits 0 to 3. A Pauli string on some qubits is numbered in base
4, with the first qubit as the lowest digit, as in Qiskit's ``PTM``. A state is the vector of its
strings' expectation values, and an observable is the vector of its coefficients. A Pauli transfer
matrix takes a state forward, and its transpose takes an observable backward.

``transfer`` makes these matrices, and ``fusion`` multiplies those of neighboring gates together.
``tensors`` applies them to dense vectors, and ``strings`` to sparse sums of strings.
``light_cones`` finds the operations that an observable depends on. The default simulator, the
forecast of a device's bias and the estimate of the Trotter error all build on these.
"""
