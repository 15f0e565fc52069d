# @package _global_
# A faint, extended source in sparse and noisy data.
defaults:
  - override /data: sky
  - override /structure: struct1

data:
  ratio: 0.5
  noise_variance: 0.03
