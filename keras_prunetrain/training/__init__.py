"""The engine and its two fronts: the callback and the driver."""
