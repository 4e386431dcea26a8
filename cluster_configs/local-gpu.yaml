# One worker for each GPU of this machine. Fit with --device gpu.
type: local-gpu
# devices: [0, 1]  # default: all that are visible
threads: 1
dask_cuda: false  # true starts the workers with dask-cuda, which you install yourself
