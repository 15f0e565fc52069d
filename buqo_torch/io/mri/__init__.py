"""MRI raw data: from a k-space file to whitened measurements with coil maps."""
