images: null # a folder of FITS, NumPy or other images; null generates skies and phantoms
output: ridge.npz
seed: 0
steps: 1500
accelerator: auto

filters: 16
filter_size: 13
learning_rate: 0.01
stiffness_cost: 0.04 # of the log of the prior's curvature, which sets the solvers' iterations

problems: 128 # each keeps its solution, to start from at its next turn
side: 96
batch_size: 2
peak: [100, 10000] # an image's peak, over the noise of one pixel
iterations: 40 # of the MAP, at each turn
adjoint_iterations: 20

hydra:
  output_subdir: null
  run:
    dir: .
  job_logging:
    root:
      handlers: []
    handlers:
      file:
        delay: true
