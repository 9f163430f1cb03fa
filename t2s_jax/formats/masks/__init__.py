"""Label files that are pictures."""
