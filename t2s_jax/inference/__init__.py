"""Segmenting images with a trained network, and exporting it."""
