"""Which channels go. Everything here ends in a `Plan`."""
