# Worker processes on this machine. They listen on loopback only.
type: local
workers: 2
threads: 1
memory: auto  # for each worker, such as 3GB
