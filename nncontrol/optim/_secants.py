"""The curvature that Gauss-Newton drops, as far as the last steps have shown it.

With noisy readings and a weak regulariser it rivals what is kept, and steps overshoot. Damping
would slow all directions for the sake of a few. So each step s is paired with the change
y = (J⁺ − J)ᵀ W r⁺ of the slope that it caused through the Jacobian (Dennis, Gay and Welsch), and
the model gains rows R for which RᵀR s = y, as far as that is convex.
"""

from typing import Any

import torch
from torch import Tensor

from nncontrol.optim._model import Model
from nncontrol.optim._objective import Objective
from nncontrol.optim._residuals import Residuals

_MOST_PAIRS = 8
# Directions that the steps hardly span are noise, and a y nearly at right angles would be stiff.
_LEAST_SPAN, _LEAST_COSINE = 0.03, 0.1


def note_step(memory: dict[str, Any], model: Model, step: Tensor, reached: Objective) -> None:
    """Keeps the half of a pair that needs the old Jacobian."""
    terms = reached.residuals()
    residuals = Residuals([terms[k] for k in model.order[: model.readings] if k < len(terms)])
    slopes = residuals.weights() * residuals.values
    if len(slopes) <= len(model.explicit):
        memory["half_pair"] = step, slopes, slopes @ model.explicit[: len(slopes)]


def secant_rows(memory: dict[str, Any], jacobian: Tensor, units: Tensor) -> Tensor:
    """``(k, parameters)``, given the readings' Jacobian at the point that the last step reached."""
    step, slopes, before = memory.pop("half_pair", (None, (), None))
    if step is not None and len(slopes) == len(jacobian):
        pair = torch.stack([step, slopes @ jacobian - before])
        memory["pairs"] = (*memory.get("pairs", ()), pair)[-_MOST_PAIRS:]
    if not (pairs := memory.get("pairs")):
        return jacobian[:0]
    steps, changes = torch.stack(pairs, 1)
    lengths = (steps / units).norm(dim=1, keepdim=True)
    left, spans, basis = torch.linalg.svd(steps / units / lengths, full_matrices=False)
    kept = spans > _LEAST_SPAN
    changes = (left[:, kept] / spans[kept]).T @ (changes * units / lengths)
    projected = basis[kept] @ changes.T
    values, vectors = torch.linalg.eigh((projected + projected.T) / 2)
    changes = vectors.T @ changes
    convex = values > _LEAST_COSINE * changes.norm(dim=1)
    return changes[convex] / values[convex, None].sqrt() / units
