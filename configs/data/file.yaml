# Measurements from a file. null leaves a choice to the reader, which says what it chose.
defaults:
  - _self_
  - reader/radio
  - reader/mri

kind: file
path: ???
shape: null # [rows, columns]
