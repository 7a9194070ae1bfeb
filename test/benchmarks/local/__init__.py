"""Systems with jumps or terms on several qubits, each beside a direct circuit."""

from . import blockade, collective, emitters, pumps, rydberg


def beside_direct_circuits():
    """On FakeBoston: cz after routing, and the worst error under its noise without mitigation."""
    for family in (pumps, blockade, emitters, collective, rydberg):
        yield from family.rows()
