"""The callback, the driver and the engine they share."""
