---
features:
  - |
    Circuits are placed by the device's calibration: gate and readout errors, T1 and T2. A chain
    lies along a path of good qubits and a lattice on itself, without swaps. This also holds for a
    preset pass manager of your own without an ``initial_layout``. See :ref:`placement`.
  - |
    A ZZ rotation is one ``rzz`` on a device that has it, and a real device's faster reset, such as
    ``reset_2``, is used.
fixes:
  - |
    Gates no longer land on dead couplers where there is a live way. A warning names any dead
    coupler that your layout or pass manager meets, or that a circuit cannot avoid.
  - |
    Independent blocks that need more ancillas than a device has idle qubits are no longer
    refused. The Estimator spreads them over a few circuits, so that 140 relaxing qubits on
    ``FakeFez`` take one two-qubit gate each. The Sampler lets them share ancillas.
  - |
    A run on a fake backend whose circuits are too wide to simulate is refused at once, with the
    cause, where Aer used to fail for lack of memory.
  - |
    On a device without a reset, such as ``FakeMiami``, every ancilla is a fresh qubit. What does
    not fit is refused by name, where the transpiler used to fail.
