"""Image augmentation and translation, on the device. Images are float RGB in 0-255."""
