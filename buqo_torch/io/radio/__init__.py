"""Readers of radio visibilities."""
