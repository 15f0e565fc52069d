# The paper's bright and compact radio source.
defaults:
  - threshold
  - _self_

name: struct2
box: [149, 159, 246, 256]
above: 3.162277660168379e-4 # 10^-3.5
