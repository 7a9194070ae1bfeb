"""The exact synthesis of a block's channel, as circuit templates and tables of angles.

A route in ``routes`` finds the Kraus operators, ``dilation`` truncates them, and ``lowering`` turns
them into gates. The result is an expansion, which ``factors`` defines.
"""
