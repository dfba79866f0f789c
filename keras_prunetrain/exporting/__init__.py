"""Inference-only forms of a model, and exports that are checked in their own runtime."""
