"""Running a plan's jobs on the wrapped primitive: submitting, waiting, retrying and cancelling.

``job`` is what the user holds. The jobs that it runs on the wrapped primitive are its *inner jobs*
(``inner_jobs``). They are either simulated (``local``) or sent to a primitive that may charge for
them (``submission``, with ``remote`` for a single job). ``adapters`` knows each kind of primitive.
"""
