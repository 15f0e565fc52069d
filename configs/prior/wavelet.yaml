name: wavelet
wavelet: db8
levels: 4
norm: l1 # or l2, linf
bounds: [0.0, null] # of every pixel; null is unbounded
support: null # a mask or a region file; the image is zero outside it
