# A scheduler that is already running: Kubernetes, dask-mpi or one started by hand.
# Its workers need pcdask installed, and must see the input and output at the same paths.
scheduler:
  scheduler_file: ~/scheduler.json
  # address: tls://127.0.0.1:8786
  # tls_ca_file: ~/certs/ca.pem
  # tls_client_cert: ~/certs/client.pem
  # tls_client_key: ~/certs/client.key
