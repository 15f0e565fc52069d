# @package data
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
reference: null # a reference scan for the coil maps: an array of the file, or a file
map_sets: null # 1 or 2; null takes two where the object folds over
complex_axis: null # the axis of a real array that holds the real and imaginary parts
complex_order: null # interleaved or blocks, where that axis holds the coils too
