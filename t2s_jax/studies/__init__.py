"""Analyses of feature spaces, and the statistics of sweeps."""
