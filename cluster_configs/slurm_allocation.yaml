# One job of many nodes, which submits no other. Queue it with `pcdask submit`.
jobqueue:
  slurm: # each node, in dask-jobqueue's own keys
    cores: 32
    memory: 128GB
    walltime: "12:00:00"
    # queue: normal
    # account: my-project
    # interface: ib0
    # job-script-prologue: ["module load python"]
    log-directory: pcdask-logs

allocation:
  nodes: 4

driver:
  attempts: 2 # the second job resumes the first, if that fails or runs out of time
