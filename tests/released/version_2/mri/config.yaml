# The resolved settings of a buqo run, format 1.
data:
  kind: file
  path: kspace.npy
  shape: null
  cell_size: null
  field: null
  spectral_window: null
  channels: null
  column: null
  weight_column: null
  hands: both
  reader_version: null
  centre: null
  subtract: null
  primary_beam: null
  spectral_index: null
  w_term: null
  smearing: null
  slice: null
  contrast: null
  repetition: null
  cardiac_phase: null
  set: null
  encoding: null
  variable: null
  coil_axis: null
  slice_axis: null
  partition_axis: null
  oversampling: null
  trajectory: null
  trajectory_units: null
  coil_maps: null
  noise: null
  sigma: 0.05
  virtual_coils: null
  phase: estimate
  reference: null
  map_sets: null
  complex_axis: null
  complex_order: null
prior:
  name: wavelet
  wavelet: db8
  levels: 4
  norm: l1
  bounds:
  - 0.0
  - null
  support: null
likelihood:
  name: bounded
solver:
  name: certified
  tolerance: 0.05
  max_iterations: 20000
structure:
  kind: region
  path: null
  circle:
  - - 5
    - 10
    - 2.5
  - - 11
    - 5
    - 2.5
  box: null
  region: null
  name: null
  variant: radio
  inpainting: null
  constraints: null
alpha: 0.01
threshold: 0.03
flux: true
reconstruction: null
local: true
local_test:
  resolution: null
  fixed: false
epsilon: null
check_noise: true
precision: auto
map:
  solver: primal_dual
  tolerance: 0.001
  max_iterations: 5000
  from: null
seed: 0
plugins: []
output_dir: mri
checkpoint_seconds: 60
fabric:
  timeout: 300
  accelerator: auto
  devices: 1
  shard: false
