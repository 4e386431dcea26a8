# A cluster made by the Dask operator, which must be installed. Needs the kubernetes extra.
# Pods share no disk with you, so keep the input and the stores on S3.
type: kubernetes
name: dtl  # each job's cluster gets this and a random ending
namespace: default
image: registry.example.org/dtl-dist:0.4.0  # your own, built from this version's Containerfile
workers: 8
threads: 2
memory: 8Gi
