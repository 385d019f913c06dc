"""A field that is known at every DoF."""

from typing import Any

import torch
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import as_tensor
from nncontrol.data._base import Batch, Data
from nncontrol.data._space import as_space


class DofData(Data):
    """The DoF values that a state should have, such as `space.interpolate(function)`.

    Args:
        space: A `fem.FunctionSpace` or one of its sub-spaces, or the (n, dim) points of a grid.
        values: (..., space.dim), with the leading axes of the state (experiments, time levels).
        sigma: The standard deviation of their noise, a number or one for each. It divides the
            residual.

    Examples:
        >>> data.DofData([0.0, 0.5, 1.0], [0.0, 0.25, 1.0], sigma=0.1)
        DofData(3 values, 3 DoFs)
    """

    def __init__(self, space: Any, values: Any, *, sigma: Any = None) -> None:
        super().__init__()
        self.space = as_space(space, within_root=True)
        self.values = as_tensor(values)
        if self.values.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"The data have shape {tuple(self.values.shape)}, but their last axis must have "
                f"one value for each of the {self.space.dim} DoFs."
                + " For a sub-space, give `state[..., space.dofs]`."
                * hasattr(space, "root")
            )
        if not self.values.isfinite().all():
            raise InputError("The data hold NaN or infinity.")
        self.training = Batch(
            as_tensor(self.space.dof_coordinates),
            torch.tensor(self.space.dof_components, dtype=torch.long),
            self.values,
            noise(sigma, self.values.shape),
        )

    def observe(self, state: Tensor) -> Tensor:
        """The state, or for a sub-space its part of the state."""
        space: Any = self.space
        is_whole = hasattr(space, "root") and state.shape[-1:] == (space.root.dim,)
        return state[..., space.dofs] if is_whole else state

    def predicted(self, observed: Tensor, batch: Batch) -> Tensor:
        if observed.shape != batch.values.shape:
            raise InputError(
                f"The observed state has shape {tuple(observed.shape)}, but the data have "
                f"{tuple(batch.values.shape)}."
            )
        return observed

    def select(self, batch: Batch, rows: Tensor, count: int) -> Batch:
        if batch.values.ndim < 2 or len(batch.values) != count:
            raise InputError(
                f"The data have shape {tuple(batch.values.shape)}, but need a row for each of the "
                f"{count} experiments."
            )
        sigma = None if batch.sigma is None else batch.sigma[rows]
        return batch._replace(values=batch.values[rows], sigma=sigma)


def noise(sigma: Any, shape: tuple[int, ...]) -> Tensor | None:
    """Checks standard deviations, and gives one for each value."""
    if sigma is None:
        return None
    deviations = as_tensor(sigma)
    if not (deviations.isfinite() & (deviations > 0)).all():
        raise InputError("`sigma` must be positive and finite.")
    try:
        return deviations.expand(shape)
    except RuntimeError:
        raise InputError(
            f"`sigma` has shape {tuple(deviations.shape)}, but the values have {tuple(shape)}."
        ) from None
