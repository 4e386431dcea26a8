# Machines that you can reach with an SSH key. Needs the ssh extra.
type: ssh
hosts: [head.example.org, node1.example.org, node2.example.org]  # the scheduler, then the workers
threads: 8
memory: 32GB
python: /opt/dtl/bin/python  # has dtl-dist, on every host
