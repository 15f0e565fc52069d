# @package _global_
# A clear lesion.
defaults:
  - override /data: phantom
  - override /structure: clear_lesion

data:
  sampling: gaussian
  ratio: 0.2
  noise_variance: 0.01
  coil_scale: 0.15

structure:
  variant: mri
