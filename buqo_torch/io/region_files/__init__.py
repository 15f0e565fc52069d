"""Regions from the files that viewers save."""
