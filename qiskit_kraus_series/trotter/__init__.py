"""Trotter's method, for systems of local terms that no exact route can hold.

``layers`` cuts a block into layers of small parts, and ``parts`` gives each its circuit and cost.
``step_layout`` orders the layers and decides which jumps are sampled. ``counts`` chooses the
numbers of steps by the Trotter error that ``error_estimate`` finds on small patches. ``circuits``
builds the result, and ``route`` offers all of it as routes. ``tails`` finds the weak couplings
that may be left out beforehand, and ``tail_error`` estimates what that changes.

A part on several qubits has one of four kinds of circuit, and each kind has a few files:

- Rotations, for Hamiltonian terms whose Pauli strings commute: ``commuting_terms`` finds them,
  ``rotations`` and ``ladders`` build them, and ``cancellation`` removes the gates that cancel.
- A Clifford frame, for pumps and other jumps of any weight: the files named ``framed_*``.
- Collisions, for sums of one-qubit operators: ``collective_jumps`` and ``collisions``.
- A fitted circuit, for any other small part on a noisy device: the files named ``fitted_*``.
"""
