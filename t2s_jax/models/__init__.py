"""Encoders, decoders, HRDA and the projector."""
