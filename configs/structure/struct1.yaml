# The paper's faint and extended radio source.
defaults:
  - threshold
  - _self_

name: struct1
box: [26, 57, 137, 178]
above: 6.309573444801930e-4 # 10^-3.2
