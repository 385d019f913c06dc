# Suction through a channel's walls that cancels a cylinder's drag.
problem:
  class_path: navier_stokes
  init_args:
    mesh: null  # or a file with the facet tags inlet, walls, cylinder and openings
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.1
steps: 50
