"""Filters, regions, scales, peaks and phase: in torch, batched over leading axes, in any dimension."""
