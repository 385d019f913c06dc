from torch import nn


class Normed(nn.Sequential):
    def __init__(self):
        super().__init__(
            nn.Linear(2, 4), nn.BatchNorm1d(4, momentum=0.01), nn.Tanh(), nn.Linear(4, 1)
        )
