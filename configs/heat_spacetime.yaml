# The right-hand side of the heat equation, solved in space and time at once.
problem:
  class_path: heat_spacetime
  init_args:
    cells: 150
    levels: 50
    alpha: 0.01
    backend: auto
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 1000
tolerance: 1e-6
