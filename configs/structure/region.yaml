kind: region
path: null # a mask, a label image, or a DS9 or CRTF file
circle: null # [row, column, radius] in pixels from 0, or a list of them
box: null # [first row, end row, first column, end column], ends excluded, or a list of them
region: null # a shape as DS9 writes it: circle 12:30:49.42 +12:23:28.0 2arcsec
name: null # of the typed shapes
variant: radio # or mri: the paper's two sets of images without the structure; null follows the data
inpainting: null # {_target_: module.function}, called with the mask
constraints: null # {_target_: module.function}, called with the mask and the image
