"""Files to arrays and back. Nothing here knows a config or a data set."""
