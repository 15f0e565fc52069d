kind: detect
max_sources: 50
variant: null # radio or mri: the paper's two sets of images without the structure; null follows the data
inpainting: null # {_target_: module.function}, called with the mask
constraints: null # {_target_: module.function}, called with the mask and the image
