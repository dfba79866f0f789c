"""JAX's step, and the batches for it."""
