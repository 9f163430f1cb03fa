"""`doctor`, `plan` and `bench`: whether a run will be right, fit and finish."""
