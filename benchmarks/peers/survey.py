"""pyGIMLi's inversion of a resistivity survey's file, with its defaults and λ = 20. Prints JSON."""

import json
import sys
import time

import pygimli
from pygimli.physics import ert

pygimli.setThreadCount(1)
began = time.process_time()
data = ert.load(sys.argv[1])
data["k"] = ert.createGeometricFactors(data, numerical=False)
manager = ert.ERTManager(data)
manager.invert(lam=20, verbose=False)
misfits = manager.inv.chi2History
found = {"seconds": time.process_time() - began, "steps": len(misfits) - 1, "misfit": misfits[-1]}
print(json.dumps(found))
