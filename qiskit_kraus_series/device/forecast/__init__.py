"""How long a device will take over transpiled circuits, and how far its noise will bias them.

``schedule`` times a circuit's instructions, and ``channels`` turns them into Pauli transfer
matrices without and with the device's noise. ``bias.expected_bias`` compares the two, which is
called *following* a circuit: ``dense_bias`` follows the whole state of a narrow circuit, and
``ranked_bias`` the most exposed observables of a wide one. Where neither can, as with control
flow, ``bound`` gives an upper bound. These classical values only serve the forecast.

A *row* is a circuit at one set of parameter values, a *column* is one value that is read from a
row, and a *binding* is one set of the user's parameter values. ``sums`` weighs rows and columns
into results. *Effort* is in seconds, but counted and not timed, so plans do not depend on a clock.

The ``device_error`` benchmark shows the forecast beside the true bias, and ``forecast_cost`` its
time. Run both after changing a constant here: a limit on effort trades the one against the other,
and a margin trades too low a forecast against too high a one.
"""
