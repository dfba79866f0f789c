"""The parts of apps/benchmark.py."""
