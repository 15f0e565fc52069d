# The brain phantom's clear lesion.
defaults:
  - region
  - _self_

name: clear_lesion
circle: [92, 92, 7]
variant: mri
