# The image's pixels above a level within a box, dilated by a disk.
kind: threshold
name: null
box: ??? # [first row, end row, first column, end column], from 0, ends excluded
above: ??? # in the image's units
dilation: 3
variant: radio # or mri: the paper's two sets of images without the structure; null follows the data
inpainting: null # {_target_: module.function}, called with the mask
constraints: null # {_target_: module.function}, called with the mask and the image
