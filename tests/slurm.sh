#!/usr/bin/env bash
# Runs pipelines/terrain.yaml through cluster_configs/slurm.yaml on a one-node SLURM, and then submits it.
# Needs root, and Debian's slurm-wlm and iproute2. The daemons listen on every address, so they get a
# network namespace that has only loopback, and a process namespace that ends with this script.
set -euo pipefail
cd "$(dirname "$0")/.."
for program in slurmctld slurmd sbatch munged ip; do
  command -v $program >/dev/null || { echo "$program is missing: apt-get install slurm-wlm iproute2" >&2; exit 1; }
done
[ "${1:-}" = inside ] || exec unshare --net --pid --fork --mount-proc --kill-child tests/slurm.sh inside
ip link set lo up
# SLURM resolves names with AI_ADDRCONFIG, which finds none unless there is an address besides 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=3 RealMemory=12000
PartitionName=compute Nodes=ALL Default=YES State=UP
CONF
(umask 077; head -c 128 /dev/urandom >"$work/munge.key")
munged --force --socket "$work/munge.socket" --key-file "$work/munge.key" --pid-file "$work/munge.pid" \
  --log-file "$work/munge.log" --seed-file "$work/munge.seed"
slurmctld
slurmd
timeout 60 bash -c 'until sinfo -h -o %t | grep -qx idle; do sleep 1; done' || { tail "$work"/*.log; exit 1; }

# The shipped file, sized to this node.
.venv/bin/python - "$work" <<'PYTHON'
import sys, yaml
keys = yaml.safe_load(open("cluster_configs/slurm.yaml"))
keys |= {"jobs": 2, "cores": 1, "processes": 1, "memory": "3GB"}
keys["options"] = {"interface": "lo", "log_directory": sys.argv[1]}
yaml.safe_dump(keys, open(f"{sys.argv[1]}/slurm.yaml", "w"))
PYTHON
mkdir "$work/pipelines"
cp -r cluster_configs "$work"
cp pipelines/terrain.yaml "$work/pipelines"
timeout 1200 .venv/bin/dtl run "$work/pipelines/terrain.yaml" --cluster "$work/slurm.yaml" || { tail "$work"/*.{log,err}; exit 1; }
.venv/bin/dtl check "$work/output/terrain/model.zarr"
timeout 60 bash -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
test "$(grep -c Name=dask-worker "$work/jobs.log")" = 2
echo "both SLURM jobs ran and have ended"

mv "$work/output" "$work/ran"
submit() { .venv/bin/dtl submit "$work/pipelines/terrain.yaml" --cluster "$work/slurm.yaml"; }
until_shown() { timeout 300 bash -c "until .venv/bin/dtl logs '$job' | grep -q '$1'; do sleep 1; done"; }
job=$(submit)
until_shown ' partition: '
.venv/bin/dtl cancel "$job"
timeout 30 bash -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
test "$(submit)" = "$job"
timeout 1200 .venv/bin/dtl logs "$job" --follow | tee "$work/job.log"
.venv/bin/dtl status "$job" --wait || { tail "$work"/*.{log,err}; exit 1; }
grep -q resuming "$work/job.log"
diff -r "$work"/{ran,output}/terrain/predictions.zarr/prediction
timeout 60 bash -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
test "$(grep -c 'Name=dtl-terrain.*JobState=COMPLETED' "$work/jobs.log")" = 2
echo "the submitted job was cancelled, went on, and has the same bits"
