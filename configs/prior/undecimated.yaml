# Wavelets at every shift, which blur less than one orthonormal basis does.
name: undecimated
wavelet: haar
levels: 1
norm: l1 # or l2, linf
bounds: [0.0, null] # of every pixel; null is unbounded
support: null # a mask or a region file; the image is zero outside it
