# The shear modulus of a beam in a flow.
problem:
  class_path: fsi
  init_args:
    mesh: null  # or a file with the tags solid, fluid, inlet, outlet, walls and cylinder
strategy: physics
optimizer:
  class_path: adam
  init_args:
    lr: 1.5e7
steps: 50
tolerance: 1e-13
