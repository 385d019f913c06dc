# A network for the coefficient in -div(kappa grad u) = f.
problem:
  class_path: diffusion
  init_args:
    cells: 40
network:
  class_path: mlp  # or fourier, siren, resnet, or FILE.py:CLASS
  init_args:
    width: 20
    depth: 1
    activation: sigmoid
strategy: mixed  # or data, physics
steps: 1000
seed: 0
# Left out, the optimisers follow the strategy and the network. For mixed and this MLP they are:
# optimizer: {class_path: rprop, init_args: {lr: 0.1}}
# pretrain:
#   optimizer: {class_path: adam, init_args: {lr: 0.1}}
#   steps: 1000
