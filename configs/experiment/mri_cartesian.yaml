# @package _global_
# Two aliasing artefacts, which are in the MAP and not in the phantom.
defaults:
  - override /data: phantom
  - override /structure: artefacts

data:
  sampling: cartesian
  ratio: 0.325
  noise_variance: 0.01
  coil_scale: 0.03

structure:
  variant: mri
