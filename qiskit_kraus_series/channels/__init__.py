"""The channel of one block as Kraus operators over time. Nothing here knows of circuits.

``liouvillian``, ``propagation`` and ``kraus`` are the numerics that every feature shares.
``sectors`` gives a block's propagators, and ``choi`` its Kraus operators. ``closed_form``,
``shifts``, ``stars`` and ``pauli`` are cheaper ways for blocks with more structure, and ``memory``
treats baths.
"""
