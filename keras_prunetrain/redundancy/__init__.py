"""Cutting a trained network where other channels can stand in for those that go."""
