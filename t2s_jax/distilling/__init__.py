"""`distill`: a small network that learns a workdir's masks."""
