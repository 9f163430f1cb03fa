"""In which order, and on which devices, a step's passes run."""
