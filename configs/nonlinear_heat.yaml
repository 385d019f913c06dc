# The initial state of a nonlinear heat equation.
problem:
  class_path: nonlinear_heat
  init_args:
    cells: 10
    levels: 100
    alpha: 0.1
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 100
tolerance: 1e-6
