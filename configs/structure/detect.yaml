kind: detect
max_sources: 50
variant: null # radio or mri; null follows the data, since detection finds dark lesions too
inpainting: null # {_target_: module.function}, called with the mask
constraints: null # {_target_: module.function}, called with the mask and the image
