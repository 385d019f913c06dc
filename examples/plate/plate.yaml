# Paths are relative to this file.
problem:
  class_path: plate.py:Plate
  init_args:
    mesh: plate.msh
    readings: readings.csv
    probes: probes.csv
