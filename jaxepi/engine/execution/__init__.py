"""Where tiles run and how they merge: threads, Dask and checkpoints."""
