# @package _global_
# A faint, compact source.
defaults:
  - override /data: sky
  - override /structure: struct3

data:
  ratio: 1.0
  noise_variance: 0.01
