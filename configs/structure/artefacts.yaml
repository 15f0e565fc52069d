# Where Cartesian sampling folds the brain phantom onto itself.
defaults:
  - region
  - _self_

name: artefact
circle: [[105, 75, 6], [104, 181, 6]]
variant: mri
