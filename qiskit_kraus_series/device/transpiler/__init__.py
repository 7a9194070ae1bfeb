"""Transpiler passes, and the plugins that Qiskit finds through entry points."""
