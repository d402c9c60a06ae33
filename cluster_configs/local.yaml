# This machine. The keys are those of distributed.LocalCluster; all may be left out.
local:
  n_workers: 2
  threads_per_worker: 1
  memory_limit: 2GB # for each worker
  dashboard_address: 127.0.0.1:8787
