"""Conventions that every layer shares."""

IGNORE = 255
"""The label of a pixel that belongs to no class."""

MEAN = (123.675, 116.28, 103.53)
"""ImageNet's mean colour. Padded and masked pixels take it, so they are 0 once normalised."""

STD = (58.395, 57.12, 57.375)


ROLES = ("source", "target", "val", "labelled")
"""What a data set can be to a run. `labelled` is a few images of the target's kind that training uses."""
