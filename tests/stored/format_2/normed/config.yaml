format_version: 2
problem:
  class_path: diffusion
  init_args:
    cells: 3
network:
  class_path: /tmp/study/normed.py
seed: 0
strategy: mixed
optimizer:
  class_path: lbfgs
steps: 3
tolerance: null
pretrain:
  optimizer:
    class_path: adam
    init_args:
      lr: 0.01
  steps: 5
error_bars: null
checkpoint_seconds: 60
trainer:
  enable_progress_bar: false
