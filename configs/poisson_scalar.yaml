# The constant force in -u'' = f.
problem:
  class_path: poisson_scalar
  init_args:
    cells: 50
    backend: auto
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 100
tolerance: 1e-6
