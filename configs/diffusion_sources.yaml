# Sixteen experiments that share one coefficient, shared out between two processes.
problem:
  class_path: diffusion_sources
  init_args:
    cells: 80
    sources: 16
    absorption: 1.0  # makes the PDE nonlinear, so that each experiment has its own matrix
strategy: physics
optimizer: lbfgs
steps: 100
trainer:
  devices: 2
