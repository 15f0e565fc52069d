"""From raw samples to a forward model."""
