"""From a data set's images to a step's batch."""
