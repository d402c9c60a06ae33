# One worker job, in dask-jobqueue's own keys. See docs/clusters.md.
jobqueue:
  lsf:
    cores: 8
    memory: 32GB
    walltime: "02:00"
    lsf-units: mb # LSF_UNIT_FOR_LIMITS at your site
    # queue: normal
    # project: my-project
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
  walltime: "24:00"
  attempts: 3 # each resumes the one before, if that fails or runs out of time
