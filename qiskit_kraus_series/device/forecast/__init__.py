"""How long a device will take over transpiled circuits, and how far its noise will move them."""
