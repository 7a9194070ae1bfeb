"""A Sampler on Aer with the noise of a device that runs its circuits on a schedule.

Every instruction starts as late as it can. A gate depolarizes by its calibrated error, a waiting
qubit relaxes by its T1 and T2, and a reset errs as often as that qubit's readout. There is no
crosstalk, leakage or drift, and no slow dephasing that an echo could undo.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Measure, Reset
from qiskit.primitives import (
    BackendSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from qiskit_aer import AerSimulator

from .channels import Event, channel

FEED_FORWARD = 6e-7
"""The seconds of an ``if_else``, for which targets give none."""
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
UNKNOWN_LIFETIME = 1e-4
MOST_MIXED_QUBITS = 12


class Timed(NamedTuple):
    """The instruction at ``position``, which starts ``lead`` seconds before the circuit ends."""

    position: int
    item: CircuitInstruction
    qubits: tuple[int, ...]
    lead: float
    seconds: float
    error: float


def schedule(circuit, target):
    """The instructions in their order, each as late as possible."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    leads, calibrations, timed = defaultdict(float), {}, []
    for position, item in reversed(list(enumerate(circuit.data))):
        name = item.name
        qubits = tuple([index[qubit] for qubit in item.qubits])
        if name == "delay":
            unit = target.dt if item.operation.unit == "dt" else SECONDS[item.operation.unit]
            seconds, error = item.operation.duration * unit, 0.0
        else:
            if (name, qubits) not in calibrations:
                calibrations[name, qubits] = calibration(target, name, qubits)
            seconds, error = calibrations[name, qubits]
        wires = qubits + item.clbits
        lead = seconds + max([leads[wire] for wire in wires])
        for wire in wires:
            leads[wire] = lead
        timed.append(Timed(position, item, qubits, lead, seconds, error))
    return timed[::-1]


def calibration(target, name, qubits):
    """An instruction's seconds and its error."""
    if name == "barrier":
        return 0.0, 0.0
    if not target.instruction_supported(name, qubits):
        raise ValueError(f"The device has no {name} on qubits {qubits}. Transpile the circuit.")
    if name == "if_else":
        return FEED_FORWARD, 0.0
    erring = "measure" if name.startswith("reset") else name
    return target[name][qubits].duration or 0.0, target[erring][qubits].error or 0.0


def microseconds(circuit, target):
    return 1e6 * max(timed.lead for timed in schedule(circuit, target))


class Waiting(NamedTuple):
    """An event that has no block yet, and for a gate its position in the circuit."""

    name: str
    noise: tuple[float, ...]
    num_angles: int = 0
    position: int | None = None


@dataclass(eq=False)
class Life:
    """A qubit from one reset to the next. It needs one of Aer's qubits only for that long.

    ``waiting`` are its events since its last block.
    """

    free_since: float
    waiting: list = field(default_factory=list)
    last: "Block | None" = None
    has_ended: bool = False


@dataclass(eq=False)
class Block:
    """Events that become one channel, or else an ``item`` that uses classical bits.

    ``positions`` are those of the gates that have angles.
    """

    lives: tuple[Life, ...]
    events: list = field(default_factory=list)
    positions: list = field(default_factory=list)
    item: CircuitInstruction | None = None

    def add(self, waiting, lives):
        places = tuple([self.lives.index(life) for life in lives])
        self.events.append(Event(waiting.name, places, waiting.noise, waiting.num_angles))
        if waiting.num_angles:
            self.positions.append(waiting.position)

    def take_waiting(self, life):
        for waiting in life.waiting:
            self.add(waiting, (life,))
        life.waiting = []


def blocks_of(circuit, target, loudness=1.0):
    """The scheduled circuit, with ``loudness`` times its noise."""
    lives, blocks, timed = {}, [], schedule(circuit, target)
    properties = target.qubit_properties
    continued = _continued_measurements(timed)
    for position, item, qubits, lead, seconds, error in timed:
        name = item.name
        error *= loudness
        if name in ("barrier", "delay"):
            continue
        if name.startswith("reset"):
            (qubit,) = qubits
            if qubit in lives:
                lives[qubit].has_ended = True
            lives[qubit] = Life(lead - seconds, [Waiting("flip", (error,))])
            continue
        for qubit in qubits:
            if qubit not in lives:
                lives[qubit] = Life(lead)
            _wait(lives[qubit], lead, properties[qubit], loudness)
            # An instruction's own error covers its own time.
            if name != "if_else":
                lives[qubit].free_since = lead - seconds
        own = tuple([lives[qubit] for qubit in qubits])
        if name == "if_else":
            _add_classical(blocks, own, item)
        elif name.startswith("measure"):
            (read,) = own
            if position in continued:
                # A misreading must not flip the qubit itself, so a copy is read.
                read = Life(lead, has_ended=True)
                _add_to_pair(blocks, (*own, read), Waiting("cx", (0.0,)))
            read.waiting.append(Waiting("flip", (error,)))
            _add_classical(blocks, (read,), item)
        elif len(own) == 1:
            own[0].waiting.append(Waiting(name, (error,), len(item.params), position))
        else:
            _add_to_pair(blocks, own, Waiting(name, (error,), len(item.params), position))
    for life in lives.values():
        if life.last is not None and life.last.item is None:
            life.has_ended = True
    return _narrowest_order(blocks)


def _narrowest_order(blocks):
    """Each block as late as the lives that end allow, so that few of those overlap."""
    deadline_of, next_deadline = {}, defaultdict(lambda: len(blocks))
    for number, block in reversed(list(enumerate(blocks))):
        wires = block.lives + (block.item.clbits if block.item is not None else ())
        deadline = min(next_deadline[wire] for wire in wires)
        if any(life.has_ended and life.last is block for life in block.lives):
            deadline = min(deadline, number)
        deadline_of[block] = deadline
        next_deadline.update(dict.fromkeys(wires, deadline))
    return sorted(blocks, key=deadline_of.__getitem__)


def _continued_measurements(timed):
    """The positions of those whose qubit is used again without a reset."""
    continued, open_measurements = set(), {}
    for position, item, qubits, *_ in timed:
        if item.name in ("barrier", "delay"):
            continue
        for qubit in qubits:
            earlier = open_measurements.pop(qubit, None)
            if earlier is not None and not item.name.startswith("reset"):
                continued.add(earlier)
            if item.name.startswith("measure"):
                open_measurements[qubit] = position
    return continued


def _add_to_pair(blocks, lives, gate):
    first, second = lives
    block = first.last
    if block is None or block is not second.last or block.item is not None:
        block = _open(Block(lives), blocks)
    for life in lives:
        block.take_waiting(life)
    block.add(gate, lives)


def _add_classical(blocks, lives, item):
    for life in lives:
        if life.waiting:
            if life.last is None or life.last.item is not None:
                _open(Block((life,)), blocks)
            life.last.take_waiting(life)
    _open(Block(lives, item=item), blocks)


def _wait(life, lead, properties, loudness):
    # Rounded, so that equal waits in other circuits find their channel in the cache.
    seconds = loudness * round(life.free_since - lead, 12)
    life.free_since = lead
    if seconds > 0:
        t1 = properties.t1 or UNKNOWN_LIFETIME
        t2 = min(properties.t2 or UNKNOWN_LIFETIME, 2 * t1)
        life.waiting.append(Waiting("idle", (seconds / t1, seconds / t2)))


def _open(block, blocks):
    blocks.append(block)
    for life in block.lives:
        life.last = block
    return block


def assign_wires(blocks):
    """Aer's qubit for each life. One that has ended hands its own on."""
    wire_of, free, width = {}, [], 0
    for block in blocks:
        for life in block.lives:
            if life in wire_of:
                continue
            if free:
                wire_of[life] = free.pop()
            else:
                wire_of[life] = width
                width += 1
        for life in block.lives:
            if life.has_ended and life.last is block:
                free.append(wire_of[life])
    return wire_of


def noisy_circuit(blocks, wire_of, bound):
    """What Aer runs for one row of angles, which are read from the ``bound`` circuit."""
    circuit = QuantumCircuit(max(wire_of.values()) + 1)
    circuit.add_bits(bound.clbits)
    for register in bound.cregs:
        circuit.add_register(register)
    data, holder = bound.data, {}
    for block in blocks:
        wires = [wire_of[life] for life in block.lives]
        for life, wire in zip(block.lives, wires):
            if holder.setdefault(wire, life) is not life:
                holder[wire] = life
                circuit.append(Reset(), [wire])
        if block.item is None:
            angles = [float(angle) for at in block.positions for angle in data[at].params]
            noisy = channel(tuple(block.events), tuple(angles), len(wires))
            circuit.append(noisy, wires, copy=False)
        elif block.item.name == "if_else":
            circuit.append(block.item.operation, wires, block.item.clbits)
        else:
            circuit.append(Measure(), wires, block.item.clbits)
    return circuit


class ScheduledSampler(BackendSamplerV2):
    """Runs circuits that were transpiled for a fake backend.

    ``loudness`` scales all noise, and 0 turns it off. Even with a seed, no two PUBs share draws.
    """

    def __init__(self, backend, seed=None, loudness=1.0):
        super().__init__(backend=backend)
        self._loudness = loudness
        self._rng = np.random.default_rng(seed)
        self._simulator = AerSimulator(fusion_enable=False, max_parallel_threads=1)

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots or self.options.default_shots) for pub in pubs]
        (rng,) = self._rng.spawn(1)
        job = PrimitiveJob(lambda: PrimitiveResult([self._sample(pub, rng) for pub in pubs]))
        job._submit()
        return job

    def _sample(self, pub, rng):
        circuit = pub.circuit
        blocks = blocks_of(circuit, self.backend.target, self._loudness)
        wire_of = assign_wires(blocks)
        method = _cheaper_method(blocks, wire_of, pub.shots)
        bits = np.zeros((*pub.shape, pub.shots, circuit.num_clbits), dtype=bool)
        for row in np.ndindex(pub.shape):
            noisy = noisy_circuit(blocks, wire_of, pub.parameter_values.bind(circuit, row))
            # Aer seeds shots by counting up, so nearby seeds would share their draws.
            seed = int(rng.integers(2**62))
            job = self._simulator.run(noisy, shots=pub.shots, method=method, seed_simulator=seed)
            counts = job.result().data(0)["counts"]
            outcomes = [
                [int(key, 16) >> bit & 1 for bit in range(circuit.num_clbits)] for key in counts
            ]
            bits[row] = rng.permutation(np.repeat(outcomes, list(counts.values()), axis=0))
        arrays = {}
        for register in circuit.cregs:
            columns = [circuit.find_bit(bit).index for bit in register]
            arrays[register.name] = BitArray.from_bool_array(bits[..., columns], order="little")
        return SamplerPubResult(DataBin(**arrays, shape=pub.shape), {"shots": pub.shots})


def _cheaper_method(blocks, wire_of, shots):
    """A density matrix serves all shots at once, unless something follows a measurement."""
    width = max(wire_of.values()) + 1
    for block in blocks:
        if block.item is not None and (block.item.name == "if_else" or block.lives[0].has_ended):
            return "statevector"
    if width <= MOST_MIXED_QUBITS and shots > 2**width / 2:
        return "density_matrix"
    return "statevector"
