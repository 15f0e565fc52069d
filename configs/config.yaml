defaults:
  - data: sky
  - prior: wavelet
  - likelihood: bounded
  - solver: certified
  - structure: none
  - _self_
  - override hydra/help: buqo
  - override hydra/job_logging: none
  - override hydra/hydra_logging: plain

alpha: 0.01 # verdicts hold at level 1 - alpha
threshold: 0.03 # a structure is confirmed when rho exceeds this
flux: false # also bound each region's flux
reconstruction: null # an image file in which to take the structures, in place of the MAP

local: true # run the local test beside the paper's; solver=none runs it alone
local_test:
  resolution: null # the standard deviation of its blur, in pixels; null chooses it from the data
  fixed: false # true if the regions were fixed before the data were seen, which lowers the threshold

volume: null # with data.slice=all: true tests one volume, false each slice; null follows the encoding

components: # of radio data; with solver=none local=false, nothing else is computed
  fit: null # null fits them with structure=detect, and with structure=region on a file
  max_components: 60
  flux_scale_error: 0.05 # of each data set that is joined

epsilon: null # the data's radius in units of sigma; null derives it from the noise
check_noise: true # scale sigma up if the data show it to be too small
precision: auto # of the solvers' loops: auto, float32 or float64

map:
  solver: primal_dual
  tolerance: 1.0e-3
  max_iterations: 5000
  from: null # an earlier run folder, whose MAP is reused

seed: 0 # of simulated data
plugins: [] # modules to import, which register solvers
output_dir: null # null makes a new folder under outputs/
dicom: false # also write MRI images as DICOM series (needs the dicom extra)
checkpoint_seconds: 60

fabric:
  accelerator: auto # CUDA if there is one, else the CPU
  devices: 1 # processes to start on this machine; torchrun and srun start their own
  shard: false # share out the measurements among the processes, and not the structures
  timeout: 300 # the seconds for which a process may be silent before the job ends

# The run folder is the command's to create and lock, so Hydra writes nothing.
hydra:
  output_subdir: null
  job:
    name: buqo
    chdir: false
  run:
    dir: .
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
