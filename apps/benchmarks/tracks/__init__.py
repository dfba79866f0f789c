"""Ours against every other way to a model of the same size in the same time."""
