"""Planning each kind of PUB on each kind of wrapped primitive.

``expectations`` plans an Estimator PUB, through ``for_estimator`` or ``for_sampler`` according to
the primitive that is wrapped. ``samples`` plans a Sampler PUB. All three add their circuits to the
draft through ``runs``.

An *operator string* (the type ``Word``) is a product of Pauli operators and projectors on single
qubits. Bindings, rows, entries and tallies (weighted sums of entries) are defined in
``results.records``.
"""
