"""A run's folder: its logs and checkpoints, and opening a trained model."""
