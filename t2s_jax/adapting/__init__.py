"""`adapt`: the fingerprint, the choice of settings, the head start and the guard."""
