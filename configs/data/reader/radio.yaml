# @package data
cell_size: null # with its unit: 0.2mas
field: null # a name or a number
spectral_window: null # a number or a list
channels: null # [first, end]
column: null
weight_column: null
hands: both # any also keeps visibilities with one good parallel hand
reader_version: null # 1 or 2 reads as for checkpoints of that version; set for you by map.from and on resuming
centre: null # [RA, Dec] of a cut-out, in degrees or as [12h30m49.4s,+12d23m28s]
subtract: null # a CLEAN model image or MODEL_DATA, whose sky outside the image is subtracted
primary_beam: null # a FITS image
spectral_index: null
w_term: null # null models it where it matters
spread_points: null # null spreads bright points over four pixels, unless only components are fitted
smearing: null # false for simulated data that have none
