# Five conductivities and a Biot number.
problem:
  class_path: thermal_fin
  init_args:
    mesh: null  # or a file with the cell tags 1 to 5 and the facet tags root and surface
    alpha: 0.1
strategy: physics
optimizer:
  class_path: rprop
  init_args:
    lr: 0.01
steps: 100
tolerance: 1e-6
