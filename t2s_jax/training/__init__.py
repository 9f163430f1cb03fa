"""A run and its side effects: the loop, the workdir, checkpoints, sweeps and plans."""
