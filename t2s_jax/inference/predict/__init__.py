"""`predict`: its inputs, its results, and the record of its output folder."""
