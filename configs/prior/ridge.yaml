# A learned convex prior, which takes its scale and its strength from the data.
name: ridge
weights: null # what scripts/train_ridge.py wrote; null takes those in the package
bounds: [0.0, null] # of every pixel; null is unbounded
support: null # a mask or a region file; the image is zero outside it
