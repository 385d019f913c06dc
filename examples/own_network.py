"""A network of your own. nncontrol needs no change to use it:

python scripts/train.py --network examples/own_network.py --network.centres 6
python scripts/train.py --config examples/own_network.yaml
"""

import torch
from torch import Tensor, nn


class RadialBasis(nn.Module):
    """Gaussians that start on a grid, and learn their places and widths.

    It is given (n, in_features) points in [-1, 1], and returns (n, out_features) values.
    """

    max_learning_rate = 0.05

    def __init__(self, in_features: int, out_features: int, centres: int = 4) -> None:
        super().__init__()
        grid = torch.cartesian_prod(*[torch.linspace(-1, 1, centres)] * in_features)
        self.centres = nn.Parameter(grid.reshape(-1, in_features))
        self.log_width = nn.Parameter(torch.zeros(len(grid)))
        self.sum = nn.Linear(len(grid), out_features)

    def forward(self, points: Tensor) -> Tensor:
        squared_distances = (points[:, None] - self.centres).square().sum(dim=-1)
        return self.sum(torch.exp(-squared_distances / self.log_width.exp()))
