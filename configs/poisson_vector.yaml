# The force f(x) in -u'' = f.
problem:
  class_path: poisson_vector
  init_args:
    cells: 50
    alpha: 0.099
    backend: auto
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 1000
tolerance: 1e-6
