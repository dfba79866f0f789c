"""The traced step, its faster kernels, and the scope of what is patched onto a model."""
