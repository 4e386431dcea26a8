# SLURM jobs through dask-jobqueue, submitted from a login node. Needs the slurm extra.
type: slurm
jobs: 4
cores: 16
processes: 8
memory: 64GB
queue: compute
walltime: "02:00:00"
setup: []  # shell lines to run first, such as "module load python"
options: {}  # further arguments of SLURMCluster, such as interface: ib0
steering: []  # further sbatch options for the job that steers `dtl submit`, such as "--time=24:00:00"
