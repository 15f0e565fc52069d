# The brain phantom's faint lesion.
defaults:
  - region
  - _self_

name: faint_lesion
circle: [164, 164, 6]
variant: mri
