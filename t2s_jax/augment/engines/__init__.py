"""Translation engines: they restyle source images, and leave every pixel's class as it is."""
