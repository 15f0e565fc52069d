# @package _global_
# The faint emission between the sources.
defaults:
  - override /data: sky
  - override /structure: background

data:
  ratio: 1.0
  noise_variance: 0.01
