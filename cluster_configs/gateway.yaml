# Dask Gateway. Its workers need pcdask, and must see the input and output at the same paths.
gateway:
  address: https://gateway.example.org # without it, that of your Dask settings
  # auth: jupyterhub
  # A new cluster is started for the run, and stopped afterwards:
  workers: 8
  # options: {worker_memory: 4} # whatever your server offers
  # Or else join one that is running, in place of workers and options:
  # name: 1f0c9a6e2b7d4c35
