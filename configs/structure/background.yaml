kind: background
path: null # a mask of the background; null is all but the bright sources
level: 0.01 # the share of its intensity that an absent background may keep
