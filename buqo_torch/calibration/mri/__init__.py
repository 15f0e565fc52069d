"""From MRI samples to whitened data and coil maps."""
