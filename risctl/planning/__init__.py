"""From a bench to settings, images and codebooks. No device is touched."""
