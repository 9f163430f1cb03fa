"""The page of `label`, its server, and the threads that keep both from waiting."""
