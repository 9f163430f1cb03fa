"""Inference, metrics, analyses and reports."""
