"""State, step, optimiser, loop and checkpoints."""
