"""Errors, tensor helpers and argument checks: what every other layer may use."""
