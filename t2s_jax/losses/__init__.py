"""The terms of the objective, as functions of arrays."""
