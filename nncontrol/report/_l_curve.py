"""The L-curve of a fit that has searched for a prior's weight."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nncontrol.report import _layout as layout


def l_curve(history: Mapping[str, Any]) -> Figure:
    """The last step with each weight that the last phase tried."""
    own = history["phase"] == history["phase"][-1]
    weights, x, y = (history[key][own] for key in ("prior_weight", "misfit", "prior_integral"))
    y = y.clip(1e-9 * y.max() or 1e-16)  # A constant field lies at the foot of the axis.
    rows = np.flatnonzero(np.diff(weights, append=0))
    rows = rows[weights[rows].argsort()]
    figure, (ax,) = layout.panels(right=0.6)
    ax.loglog(x[rows], y[rows], "o-", **layout.pen(layout.BLUE), label="weights tried")
    ax.loglog(x[-1], y[-1], "o", color=layout.RED, label=f"result, weight {weights[-1]:.3g}")
    for row in rows[np.abs(np.log(weights[rows] / weights[-1])) > 1][::-2]:
        place: Any = {"xytext": (4, 3), "textcoords": "offset points"}
        ax.annotate(f"{weights[row]:.2g}", (x[row], y[row]), fontsize=layout.FONT_SIZE - 2, **place)
    wider = [(v[rows].min() / 4 or None, v[rows].max() * 4 or None) for v in (x, y)]
    ax.set(xlim=wider[0], ylim=wider[1])  # A decade at least.
    ax.minorticks_off()
    layout.finish(ax, "misfit", "L-curve: the penalty without its weight", legend=False)
    ax.legend(frameon=False, fontsize=layout.FONT_SIZE, loc="lower left")
    return figure
