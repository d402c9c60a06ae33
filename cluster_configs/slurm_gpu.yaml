# Worker jobs with GPUs, for `--device cuda`. See docs/gpus.md.
jobqueue:
  slurm:
    cores: 8
    memory: 64GB
    walltime: "02:00:00"
    job-extra-directives: ["--gpus-per-node=2"]
    log-directory: pcdask-logs

# What each worker job has. It gets one worker for each GPU, and blocks that fit that memory.
gpus:
  count: 2
  memory: 40GB

adapt:
  minimum_jobs: 0
  maximum_jobs: 4

driver:
  cores: 2
  memory: 8GB
  walltime: "24:00:00"
  job-extra-directives: [] # it needs no GPU
