"""pyGIMLi's inversion of a resistivity survey's file, with its defaults and λ = 20. Prints JSON."""

import json
import sys
import time

from pygimli.physics import ert

began = time.process_time()
data = ert.load(sys.argv[1])
data["k"] = ert.createGeometricFactors(data, numerical=False)
manager = ert.ERTManager(data)
manager.fop._core.setThreadCount(1)  # By default it leaves two cores idle, and may then have none.
manager.invert(lam=20, verbose=False)
misfits = manager.inv.chi2History
assert misfits[-1] < misfits[0] / 10, misfits
found = {"seconds": time.process_time() - began, "steps": len(misfits) - 1, "misfit": misfits[-1]}
print(json.dumps(found))
