# Simulated multi-coil MRI data.
kind: phantom
image: null # a FITS, NumPy or PNG image; null is the built-in brain phantom
sampling: gaussian # or cartesian, radial, spiral
ratio: 0.2 # M/N of each coil
noise_variance: 0.01 # of the real part and of the imaginary part, for an image of peak 1
coils: 4
coil_scale: 0.15
