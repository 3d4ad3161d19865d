"""Pure JAX: random numbers, and one path's step, events and outcomes."""
