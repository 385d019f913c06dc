format_version: 1
problem:
  class_path: diffusion_sources
  init_args:
    cells: 3
    sources: 2
    absorption: 1
network:
  class_path: mlp
  init_args:
    width: 3
    depth: 1
    activation: sigmoid
seed: 0
strategy: physics
optimizer:
  class_path: lbfgs
steps: 6
tolerance: null
error_bars: null
checkpoint_seconds: 60
