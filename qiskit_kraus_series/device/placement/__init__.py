"""Choosing the device's qubits for a circuit by the calibration, and routing around dead couplers.

``pass_managers`` puts the passes of ``layout`` into Qiskit's preset. They first look for a
placement without swaps (``embedding``), and otherwise let Sabre route on good couplers. ``costs``
scores a placement. A *layout* here is an array with the device's qubit for each of the circuit's.
"""
