"""The kernel under `scan` and `vmap`, compiled by XLA."""
