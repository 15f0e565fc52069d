# The paper's faint and compact radio source.
defaults:
  - threshold
  - _self_

name: struct3
box: [81, 97, 9, 20]
above: 1.0e-3
