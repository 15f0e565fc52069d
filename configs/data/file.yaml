# Measurements from a file. null leaves a choice to the reader, which says what it chose.
kind: file
path: ???
shape: null # [rows, columns]

# Radio
cell_size: null # with its unit: 0.2mas
field: null # a name or a number
spectral_window: null # a number or a list
channels: null # [first, end]
column: null
weight_column: null
hands: both # any also keeps visibilities with one good parallel hand

# MRI
slice: null
contrast: null
repetition: null
cardiac_phase: null
set: null
encoding: null
variable: null # the k-space array of a .mat, .npz or HDF5 file
coil_axis: null
slice_axis: null
partition_axis: null
oversampling: null
trajectory: null # a file, or radial_360, radial_180, radial_golden, radial_golden_360
trajectory_units: null # cycles_per_fov, cycles_per_pixel or radians_per_pixel
coil_maps: null # a file; null estimates them by ESPIRiT
noise: null # a file with a noise scan
sigma: null
virtual_coils: null
phase: estimate # none takes the given coil maps as they are
