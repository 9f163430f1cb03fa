"""Image files: their pixels, their frames and their place on the map."""
