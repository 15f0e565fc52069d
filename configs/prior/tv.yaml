name: tv
norm: l12 # isotropic; or l1, l2, linf
bounds: [0.0, null] # of every pixel; null is unbounded
support: null # a mask or a region file; the image is zero outside it
