"""Which files are the images, and which their labels."""
