"""Chains whose Hamiltonian terms span three or more qubits."""

from itertools import product

import numpy as np
from qiskit.quantum_info import SparsePauliOp

BLOCKADE = {"0X0": 1.0}
_FACTORS = {"0": {"I": 0.5, "Z": 0.5}, "1": {"I": 0.5, "Z": -0.5}}


def chain(size, terms, order=None, letters=None):
    """The sum of each term at every place on a chain. In a term, 0 and 1 are projectors.

    Projectors that reach past an end are left out. Site k is the qubit ``order[k]``, and has
    ``letters[k]`` in place of X, Y and Z.
    """
    order = range(size) if order is None else order
    letters = letters or ["XYZ"] * size
    found = []
    for (label, value), first in product(terms.items(), range(-size, size)):
        places = dict(enumerate(label, first))
        inside = {site: own for site, own in places.items() if 0 <= site < size}
        if not inside or any(places[site] not in "01" for site in places.keys() - inside):
            continue
        for factors in product(*(_FACTORS.get(own, {own: 1}).items() for own in inside.values())):
            word = "".join(
                dict(zip("IXYZ", "I" + letters[site]))[own]
                for site, (own, _) in zip(inside, factors)
            )
            weight = value * np.prod([share for _, share in factors])
            found.append((word, [int(order[site]) for site in inside], weight))
    return SparsePauliOp.from_sparse_list(found, size).simplify()


def scrambled(size, seed):
    """A random numbering of the sites, and random Pauli letters on each."""
    rng = np.random.default_rng(seed)
    return rng.permutation(size), ["".join(rng.permutation(list("XYZ"))) for _ in range(size)]
