"""Planning each kind of PUB on each kind of primitive."""
