"""Multi-ratio fractional programming on JAX."""
