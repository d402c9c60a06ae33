# One worker job, in dask-jobqueue's own keys. See docs/clusters.md.
jobqueue:
  sge:
    cores: 8
    memory: 32GB
    walltime: "02:00:00"
    # queue: all.q
    # Unless they are set here, the parallel environment and the memory resource come from qconf:
    # job-extra-directives: ["-pe openmp 8"]
    # resource-spec: h_vmem=4G
    # interface: ib0
    # job-script-prologue: ["module load python"]
    log-directory: pcdask-logs

# Worker jobs are queued while there is work, and replaced as their walltime runs out.
adapt:
  minimum_jobs: 0
  maximum_jobs: 8

# The job that `pcdask submit` queues. It takes what it does not set from the worker job.
driver:
  cores: 2
  memory: 8GB
  walltime: "24:00:00"
  attempts: 3 # each resumes the one before, if that fails or runs out of time
