"""A peer's side of the comparisons: it follows a run that `ours.py record` saved.

python benchmarks/theirs.py FILE.npz MODULE.CLASS STRIDE TOLERANCE
"""

import importlib
import json
import sys
import time

import numpy as np
import torch
from scipy.spatial import KDTree


class Follower:
    """The peer `peers.MODULE.CLASS` on the run's mesh, with its DoFs matched to ours."""

    def __init__(self, path, peer):
        self.run = run = dict(np.load(path))
        module, name = peer.split(".")
        problem = getattr(importlib.import_module(f"peers.{module}"), name)
        self.peer = problem(run) if "points" in run else problem()
        self.controls, self.states = self._order("control_dofs"), self._order("state_dofs")

    def _order(self, table):
        """For each of the peer's DoFs, ours at the same point and of the same component."""
        if table not in self.run:
            return slice(None)
        ours, theirs = self.run[table], getattr(self.peer, table)
        distances, order = KDTree(ours).query(theirs)
        if distances.max() > 1e-10 or not np.array_equal(np.sort(order), np.arange(len(ours))):
            raise ValueError(f"The peer's {table} are not the same as ours.")
        return order

    def step(self, index):
        """The loss, state and gradient at an iterate, and the seconds that they took."""
        control = torch.from_numpy(self.run["iterates"][index][self.controls]).requires_grad_()
        start = time.perf_counter()
        loss, state = self.peer.objective(control)
        loss.backward()
        seconds = time.perf_counter() - start
        return loss.item(), state.detach().numpy(), control.grad.numpy(), seconds

    def differences(self, index):
        """Relative differences from ours at one of the first iterates, in the maximum norm."""
        loss, state, gradient, _ = self.step(index)
        ours = self.run["states"][index].ravel()[self.states]
        # Each component on its own: in FSI the pressure would hide any error in the displacement.
        parts = self.peer.state_dofs[:, -1] if "state_dofs" in self.run else np.zeros(len(ours))
        return {
            "loss": relative(self.run["losses"][index], loss),
            "state": max(relative(ours[parts == p], state[parts == p]) for p in np.unique(parts)),
            "gradient": relative(self.run["gradients"][index][self.controls], gradient),
        }


def relative(ours, theirs):
    return float(np.abs(ours - theirs).max() / max(np.abs(theirs).max(), np.finfo(float).tiny))


def main(path, peer, stride, tolerance):
    follower = Follower(path, peer)
    differences = follower.differences(0)
    if not all(value <= float(tolerance) for value in differences.values()):
        sys.exit(f"{peer} disagrees with nncontrol, so it was not timed: {differences}")
    indices = list(range(1, len(follower.run["iterates"]), int(stride)))
    losses, seconds = zip(*(follower.step(index)[::3] for index in indices), strict=True)
    difference = max(differences.values())
    return {"indices": indices, "seconds": seconds, "losses": losses, "difference": difference}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
