# SLURM jobs with one GPU and one worker each. Needs the slurm extra, and cuda12 or cuda13 on the nodes.
type: slurm
jobs: 4
gpus: 1
cores: 8
memory: 64GB
queue: gpu
walltime: "02:00:00"
