# @package data
cell_size: null # with its unit: 0.2mas
field: null # a name or a number
spectral_window: null # a number or a list
channels: null # [first, end]
column: null
weight_column: null
hands: both # any also keeps visibilities with one good parallel hand
reader_version: null # 1 reads as runs stored in format 1 did; set for you by map.from and on resuming
