"""A Sampler on Aer with the noise of a device that runs its circuits on a schedule.

Every instruction starts as late as it can. A gate depolarizes by its calibrated error, a waiting
qubit relaxes by its T1 and T2, and a reset errs as often as that qubit's readout. There is no
crosstalk, leakage or drift, and no slow dephasing that an echo could undo.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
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

from .channels import GATES, Event, Run, channel

FEED_FORWARD = 6e-7
"""The seconds of an ``if_else``, for which targets give none."""
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
UNKNOWN_LIFETIME = 1e-4
MOST_MIXED_QUBITS = 12


class Timed(NamedTuple):
    """An instruction that starts ``lead`` seconds before the circuit ends."""

    name: str
    qubits: tuple[int, ...]
    lead: float
    seconds: float
    error: float


def schedule(circuit, target):
    """The instructions in their order, each as late as possible."""
    leads, known, timed = defaultdict(float), {}, []
    for item in circuit.data[::-1]:
        name = item.name
        key = name, item.qubits
        if key not in known:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            known[key] = qubits, *calibration(target, name, qubits)
        qubits, seconds, error = known[key]
        if name == "delay":
            unit = target.dt if item.operation.unit == "dt" else SECONDS[item.operation.unit]
            seconds = item.operation.duration * unit
        wires = qubits + item.clbits
        if len(wires) == 1:
            lead = leads[wires[0]] = leads[wires[0]] + seconds
        else:
            lead = seconds + max(leads[wire] for wire in wires)
            leads.update(dict.fromkeys(wires, lead))
        timed.append(Timed(name, qubits, lead, seconds, error))
    return timed[::-1]


def calibration(target, name, qubits):
    """An instruction's seconds and its error."""
    if name in ("barrier", "delay"):
        return 0.0, 0.0
    if not target.instruction_supported(name, qubits):
        raise ValueError(f"The device has no {name} on qubits {qubits}. Transpile the circuit.")
    if name == "if_else":
        return FEED_FORWARD, 0.0
    erring = "measure" if name.startswith("reset") else name
    return target[name][qubits].duration or 0.0, target[erring][qubits].error or 0.0


def microseconds(circuit, target):
    return 1e6 * max(timed.lead for timed in schedule(circuit, target))


@dataclass(eq=False)
class Life:
    """A qubit from one reset to the next. It needs one of Aer's qubits only for that long.

    ``events`` are those since its ``last`` block, and ``positions`` those of their angles.
    """

    free_since: float
    events: list = field(default_factory=list)
    positions: list = field(default_factory=list)
    last: "Block | None" = None
    has_ended: bool = False


@dataclass(eq=False)
class Block:
    """Runs of events that become one channel, or else an ``item`` that uses classical bits.

    ``positions`` are those in the circuit of the gates that have angles.
    """

    lives: tuple[Life, ...]
    runs: list = field(default_factory=list)
    positions: list = field(default_factory=list)
    item: CircuitInstruction | None = None

    def take_events(self, life):
        if life.events:
            self.runs.append(Run((self.lives.index(life),), tuple(life.events)))
            self.positions += life.positions
            life.events, life.positions = [], []


def blocks_of(circuit, target, loudness=1.0):
    """The scheduled circuit, with ``loudness`` times its noise."""
    lives, blocks, timed = {}, [], schedule(circuit, target)
    properties = target.qubit_properties
    for position, (name, qubits, lead, seconds, error) in enumerate(timed):
        if name in ("barrier", "delay"):
            continue
        error *= loudness
        if name.startswith("reset"):
            (qubit,) = qubits
            if qubit in lives:
                lives[qubit].has_ended = True
            lives[qubit] = Life(lead - seconds, [Event("flip", (error,))])
            continue
        own = []
        for qubit in qubits:
            life = lives.get(qubit) or lives.setdefault(qubit, Life(lead))
            if life.free_since - lead > 1e-12:
                life.events.append(_idle(life.free_since - lead, properties[qubit], loudness))
            # An instruction's own error covers its own time.
            life.free_since = lead if name == "if_else" else lead - seconds
            own.append(life)
        if name == "if_else":
            _add_classical(blocks, own, circuit.data[position])
        elif name.startswith("measure"):
            (read,) = own
            if _is_used_again(timed, position):
                # A misreading must not flip the qubit itself, so a copy is read.
                read = Life(lead, has_ended=True)
                _add_to_pair(blocks, [*own, read], _gate("cx", 0.0))
            read.events.append(Event("flip", (error,)))
            _add_classical(blocks, [read], circuit.data[position])
        else:
            gate = _gate(name, error)
            if len(own) == 1:
                (holder,) = own
                holder.events.append(gate)
            else:
                holder = _add_to_pair(blocks, own, gate)
            if gate.num_angles:
                holder.positions.append(position)
    for life in lives.values():
        if life.last is not None and life.last.item is None:
            life.has_ended = True
    return _narrowest_order(blocks)


@cache
def _gate(name, error):
    return Event(name, (error,), len(GATES[name].params))


def _idle(seconds, properties, loudness):
    # Rounded, so that equal waits in other circuits find their channel in the cache.
    seconds = loudness * round(seconds, 12)
    t1 = properties.t1 or UNKNOWN_LIFETIME
    t2 = min(properties.t2 or UNKNOWN_LIFETIME, 2 * t1)
    return Event("idle", (seconds / t1, seconds / t2))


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


def _is_used_again(timed, position):
    """Whether this measurement's qubit goes on without a reset."""
    (qubit,) = timed[position].qubits
    for later in timed[position + 1 :]:
        if qubit in later.qubits and later.name not in ("barrier", "delay"):
            return not later.name.startswith("reset")
    return False


def _add_to_pair(blocks, lives, gate):
    first, second = lives
    block = first.last
    if block is None or block is not second.last or block.item is not None:
        block = _open(Block((first, second)), blocks)
    block.take_events(first)
    block.take_events(second)
    block.runs.append(Run((0, 1) if block.lives[0] is first else (1, 0), (gate,)))
    return block


def _add_classical(blocks, lives, item):
    for life in lives:
        if life.events:
            if life.last is None or life.last.item is not None:
                _open(Block((life,)), blocks)
            life.last.take_events(life)
    _open(Block(tuple(lives), item=item), blocks)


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
    qubits = QuantumRegister(max(wire_of.values()) + 1)
    data, holder, items = bound.data, {}, []
    for block in blocks:
        wires = [qubits[wire_of[life]] for life in block.lives]
        for life, wire in zip(block.lives, wires):
            if holder.setdefault(wire, life) is not life:
                holder[wire] = life
                items.append(CircuitInstruction(Reset(), [wire]))
        if block.item is None:
            angles = [float(angle) for at in block.positions for angle in data[at].params]
            noisy = channel(tuple(block.runs), tuple(angles), len(wires))
            items.append(noisy.replace(qubits=wires))
        elif block.item.name == "if_else":
            items.append(block.item.replace(qubits=wires))
        else:
            items.append(CircuitInstruction(Measure(), wires, block.item.clbits))
    circuit = QuantumCircuit.from_instructions(items, qubits=qubits, clbits=bound.clbits)
    for register in bound.cregs:
        circuit.add_register(register)
    return circuit


class ScheduledSampler(BackendSamplerV2):
    """Runs circuits that were transpiled for a fake backend.

    ``loudness`` scales all noise, and 0 turns it off. Even with a seed, no two PUBs share draws.
    More than one of ``shots_per_trajectory`` saves time: the means stay, but scatter somewhat more
    than a device's would.
    """

    def __init__(self, backend, seed=None, loudness=1.0, shots_per_trajectory=1):
        super().__init__(backend=backend)
        self._loudness, self._shots_per_trajectory = loudness, shots_per_trajectory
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
        read = self._read_at_end if _measures_only_at_end(blocks) else self._read_each_shot
        bits = np.zeros((*pub.shape, pub.shots, circuit.num_clbits), dtype=bool)
        for row in np.ndindex(pub.shape):
            bound = pub.parameter_values.bind(circuit, row) if circuit.num_parameters else circuit
            bits[row] = read(noisy_circuit(blocks, wire_of, bound), pub.shots, rng)
        arrays = {}
        for register in circuit.cregs:
            columns = [circuit.find_bit(bit).index for bit in register]
            arrays[register.name] = BitArray.from_bool_array(bits[..., columns], order="little")
        return SamplerPubResult(DataBin(**arrays, shape=pub.shape), {"shots": pub.shots})

    def _read_each_shot(self, noisy, shots, rng):
        """The bits by (shot, classical bit)."""
        counts = self._simulate(noisy, shots, "statevector", rng)["counts"]
        outcomes = [[int(key, 16) >> bit & 1 for bit in range(noisy.num_clbits)] for key in counts]
        return rng.permutation(np.repeat(outcomes, list(counts.values()), axis=0))

    def _read_at_end(self, noisy, shots, rng):
        """The same from a density matrix or a few trajectories, where those are cheaper."""
        trajectories = math.ceil(shots / self._shots_per_trajectory)
        is_mixed = noisy.num_qubits <= MOST_MIXED_QUBITS and trajectories > 2**noisy.num_qubits
        if not is_mixed and trajectories == shots:
            return self._read_each_shot(noisy, shots, rng)
        measurements = [item for item in noisy.data if item.name == "measure"]
        channels = [item for item in noisy.data if item.name != "measure"]
        unmeasured = QuantumCircuit.from_instructions(channels, qubits=noisy.qubits)
        unmeasured.save_probabilities([item.qubits[0] for item in measurements])
        if is_mixed:
            data = self._simulate(unmeasured, 1, "density_matrix", rng)
        else:
            data = self._simulate(unmeasured, trajectories, "statevector", rng)
        chances = np.clip(data["probabilities"], 0, None)
        outcomes = rng.choice(len(chances), shots, p=chances / chances.sum())
        bits = np.zeros((shots, noisy.num_clbits), dtype=bool)
        for number, item in enumerate(measurements):
            bits[:, noisy.find_bit(item.clbits[0]).index] = outcomes >> number & 1
        return bits

    def _simulate(self, circuit, shots, method, rng):
        # Aer seeds shots by counting up, so nearby seeds would share their draws.
        seed = int(rng.integers(2**62))
        job = self._simulator.run(circuit, shots=shots, method=method, seed_simulator=seed)
        return job.result().data(0)


def _measures_only_at_end(blocks):
    classical = [block for block in blocks if block.item is not None]
    return not any(block.item.name == "if_else" or block.lives[0].has_ended for block in classical)
