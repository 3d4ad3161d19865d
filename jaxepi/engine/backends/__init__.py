"""A kernel in, a callable out."""
