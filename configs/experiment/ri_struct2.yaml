# @package _global_
# A bright, compact source.
defaults:
  - override /data: sky
  - override /structure: struct2

data:
  ratio: 1.0
  noise_variance: 0.01
