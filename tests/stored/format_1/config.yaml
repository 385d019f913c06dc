format_version: 1
problem:
  class_path: diffusion
  init_args:
    cells: 4
network:
  class_path: mlp
  init_args:
    width: 3
    depth: 1
    activation: sigmoid
seed: 0
strategy: mixed
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 6
tolerance: null
pretrain:
  optimizer:
    class_path: adam
    init_args:
      lr: 0.1
  steps: 10
error_bars: null
checkpoint_seconds: 60
