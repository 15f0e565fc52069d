# Simulated radio data.
kind: sky
image: null # a FITS, NumPy or PNG image; null is the built-in supernova remnant
sampling: gaussian # or cartesian, radial, spiral, array
ratio: 1.0 # M/N
noise_variance: 0.01 # of the real part and of the imaginary part, for an image of peak 1
coils: 0
coil_scale: 1.0
