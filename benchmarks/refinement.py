"""Time `Mesh.refined` on about a million cells, in CPU time.

python benchmarks/refinement.py
"""

import json
import math
import sys
import time

from common import call, duration, peak_megabytes, print_machine, print_table, use_threads

# Each kind's dimension, its cells in a box of the grid, and the shares of cells that are chosen.
CELLS = {
    "triangle": (2, 2, (1, 0.1)),
    "quadrilateral": (2, 1, (1,)),
    "tetrahedron": (3, 6, (1, 0.1)),
    "hexahedron": (3, 1, (1,)),
}


def measure(cell, count, share):
    import numpy as np

    from nncontrol import fem

    dim, per_box, _ = CELLS[cell]
    generate = fem.Mesh.rectangle if dim == 2 else fem.Mesh.box
    mesh = generate([0] * dim, [1] * dim, math.ceil((count / per_box) ** (1 / dim)), cell)
    mesh.tagged_facets("left")  # A mesh that has been solved on knows its facets.
    chosen = None if share == 1 else np.random.default_rng(0).random(len(mesh.cells)) < share
    start = time.process_time()
    fine = mesh.refined(chosen)
    seconds = time.process_time() - start
    sizes = [f"{len(one.cells):,}" for one in (mesh, fine)]
    return [cell, f"{share:.0%}", *sizes, duration(seconds), f"{peak_megabytes():.0f} MB"]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
    else:
        use_threads(1)
        print_machine()
        rows = (
            call("refinement.py", cell, count, share)
            for cell, (_, _, shares) in CELLS.items()
            for share in shares
            for count in (250_000, 1_000_000, *[4_000_000] * (cell == "triangle"))
        )
        header = ["cell", "chosen at random", "cells before", "after", "time", "peak memory"]
        print_table("Refining a mesh", header, rows)
