# The initial state of the heat equation.
problem:
  class_path: heat_initial
  init_args:
    cells: 150
    levels: 50
    alpha: 0.1
    backend: auto
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 500
tolerance: 1e-6
