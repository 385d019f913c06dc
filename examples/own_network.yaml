# Paths are relative to this file.
network:
  class_path: own_network.py:RadialBasis
  init_args:
    centres: 4
strategy: mixed
