# buqo --multirun hydra/launcher=slurm hydra.launcher.partition=NAME ...  (needs the slurm extra)
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
array_parallelism: 16
# A job that runs out of time goes back in the queue, and resumes from its checkpoints.
max_num_timeout: 10
