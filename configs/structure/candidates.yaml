# @package _global_
# Radio: test each candidate of a wide field in a cut-out of its own.
defaults:
  - override /solver: none

structure:
  kind: candidates
  path: ??? # a region file, a PyBDSF or CSV catalogue, a FITS mask, or a CLEAN image to detect sources in
  max_sources: 50 # of detection in an image
  variant: radio
