# @package _global_
# A faint lesion in sparse and noisy data.
defaults:
  - override /data: phantom
  - override /structure: faint_lesion

data:
  sampling: gaussian
  ratio: 0.1
  noise_variance: 0.03
  coil_scale: 0.15

structure:
  variant: mri
