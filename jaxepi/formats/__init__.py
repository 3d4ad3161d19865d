"""The catalogue and model files in, a Model out."""
