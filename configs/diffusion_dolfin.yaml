# The mixed strategy on legacy FEniCS and dolfin-adjoint. After scripts/setup_dolfin.sh:
#   .venv-dolfin/bin/python scripts/train.py --config configs/diffusion_dolfin.yaml
problem:
  class_path: nncontrol.problems.DiffusionDolfin
  init_args:
    cells: 40
strategy: mixed
network: mlp
optimizer: rprop
steps: 1000
