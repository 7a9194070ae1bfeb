"""Other ways to simulate the damped oscillator."""

import contextlib
import io
from types import SimpleNamespace

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import HighLevelSynthesis

from qiskit_kraus_series import DiagonalContractionGate, SubtractGate

from .. import cases
from ..cases import series_of
from ..oracle import channel, number, term_operators
from . import measures
from .measures import TIME, costs, spread, timed, uniform


def ours(case, **settings):
    return [term.circuit for term in series_of(case, TIME, **settings)]


def qflux(operators, size):
    from qflux.open_systems.dilation_circuit import construct_circuit

    circuits = []
    for operator in operators:
        with contextlib.redirect_stdout(io.StringIO()):
            circuit, _ = construct_circuit(size, operator, np.eye(2**size)[0], method="SVD-Walsh")
        circuit.data = [item for item in circuit.data if item.name != "initialize"]
        circuits.append(circuit)
    return circuits


def oscillator():
    """The worst term at t = 1.3, and the seconds to build all terms; QuTiP solves instead."""
    qflux([np.eye(2)], 1)
    for size in range(1, 7):
        case = cases.oscillator(size)
        operators = series_of(case, TIME).to_channel().data
        sample = spread(operators, 8)
        for name, (circuits, seconds), scale in [
            ("default", timed(ours, case), 1),
            ("paper", timed(ours, case, construction="paper"), 1),
            ("QFlux", timed(qflux, sample, size), len(operators) / len(sample)),
        ]:
            figures = {"circuits": len(operators), "seconds": seconds * scale}
            yield {"N": size, "by": name} | costs(circuits) | figures
        problem = qutip.Qobj(case[0]).to("csr"), qutip.Qobj(uniform(size)), [0, TIME]
        seconds = timed(qutip.mesolve, *problem, [qutip.Qobj(0.4**0.5 * case[1][0]).to("csr")])[1]
        blanks = dict.fromkeys(["2q gates", "depth", "qubits", "circuits"], "n/a")
        yield {"N": size, "by": "QuTiP"} | blanks | {"seconds": seconds}


def trotter_step(size, step):
    """At most one jump, with the exact no-jump amplitude, on this package's cheapest gates."""
    circuit = QuantumCircuit(size + 2)
    circuit.append(
        DiagonalContractionGate(np.exp(-0.2 * step * number(2**size).diagonal())), range(size + 1)
    )
    circuit.x(size)
    circuit.append(SubtractGate(size + 1, 1), [size, *range(size)])
    for qubit in range(size):
        circuit.p(-2 * step * 2**qubit, qubit)
    # The spare qubit is a clean ancilla for the decrement.
    return PassManager([HighLevelSynthesis()]).run(circuit)


def trotter_error(time, steps):
    """The largest trace distance from exact, over the levels and their uniform superposition."""
    term = SimpleNamespace(circuit=trotter_step(3, time / steps), filter_qubits=())
    step = sum(np.kron(op.conj(), op) for op in term_operators(term, 3))
    miss = np.linalg.matrix_power(step, steps) - channel(*cases.oscillator(3), time)
    kets = [*np.eye(8), uniform(3)]
    return max(np.linalg.norm((miss @ np.kron(k, k)).reshape(8, 8), "nuc") / 2 for k in kets)


def trotter_circuit(time, accuracy):
    low, high = 0, 2**14
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if trotter_error(time, middle) <= accuracy else (middle, high)
    circuit, step = QuantumCircuit(5), trotter_step(3, time / high)
    for _ in range(high):
        circuit.reset(3)
        circuit.compose(step, inplace=True)
    return circuit, high


def trotter():
    """3 qubits, against a Trotterized dilation with the fewest steps for an error of 0.01."""
    for time in (0.1, 0.5, 1.3, 5.0, 10.0, 20.0):
        circuit, steps = trotter_circuit(time, 0.01)
        series = series_of(cases.oscillator(3), time, tolerance=0.01)
        mine, theirs = measures.series_costs(series), costs([circuit])
        yield {
            "t": time,
            "2q gates": mine["2q gates"],
            "depth": mine["depth"],
            "circuits": mine["circuits"],
            "Trotter steps": steps,
            "Trotter 2q gates": theirs["2q gates"],
            "Trotter depth": theirs["depth"],
        }
