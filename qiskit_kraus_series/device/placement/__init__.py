"""Which of a device's qubits a circuit takes, by the calibration."""
