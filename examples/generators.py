"""Two networks that give a whole field at once. nncontrol needs no change to use them:

python scripts/train.py --network examples/generators.py:UNet --optimizer lbfgs --steps 200
python scripts/train.py --network examples/generators.py:GraphNet --optimizer lbfgs --steps 200
"""

import torch
from torch import Tensor, nn


def block(inputs: int, outputs: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="replicate")
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.SiLU())


class UNet(nn.Module):
    """A deep image prior. It is called with its `latent`, smooth noise, and gives an image."""

    def __init__(self, out_features: int, width: int = 8, side: int = 32) -> None:
        super().__init__()
        noise = nn.functional.interpolate(torch.randn(1, 4, 3, 3), (side, side), mode="bicubic")
        self.register_buffer("latent", noise)
        self.fine, self.coarse = block(4, width), block(width, 2 * width)
        self.joined, self.last = block(3 * width, width), nn.Conv2d(width, out_features, 1)

    def forward(self, latent: Tensor) -> Tensor:
        fine = self.fine(latent)
        coarse = self.coarse(nn.functional.avg_pool2d(fine, 2))
        up = nn.functional.interpolate(coarse, fine.shape[2:], mode="bilinear")
        return self.last(self.joined(torch.cat([fine, up], dim=1)))


class GraphNet(nn.Module):
    """Message passing. It asks for the `space`, so it is called with the points of all the DoFs."""

    def __init__(self, space, in_features: int, out_features: int, width: int = 16) -> None:
        super().__init__()
        self.register_buffer("edges", torch.tensor(space.dof_edges), persistent=False)
        self.first, self.last = nn.Linear(in_features, width), nn.Linear(width, out_features)
        self.rounds = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(2))

    def forward(self, points: Tensor) -> Tensor:
        (source, target), x = self.edges, self.first(points).tanh()
        for layer in self.rounds:
            mean = torch.zeros_like(x).index_add(0, target, x[source]) / target.bincount()[:, None]
            x = x + layer(torch.cat([x, mean], dim=1)).tanh()
        return self.last(x)
