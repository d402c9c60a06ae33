"""Where the work runs: threads, a local cluster, a batch queue or an existing scheduler."""
