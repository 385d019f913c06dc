"""The built-in generator."""

import torch
from torch import Tensor, nn

from nncontrol._core.errors import InputError
from nncontrol._core.sizes import check_count

_LATENT_SIDE, _MOST_WIDTH, _MOST_NUMBERS = 5, 1024, 10**8


class ConvDecoder(nn.Module):
    """Turns a fixed random `latent` into an image, (1, out_features, ...), for a deep image prior.

    The image has `in_features` axes, from 1 to 3. Each of the `depth` convolutions, with `width`
    channels, is followed by a doubling of the resolution, so a side has 4 × 2^depth + 1 pixels.

    Examples:
        >>> decoder = networks.ConvDecoder(2, 1)
        >>> decoder(decoder.latent).shape
        torch.Size([1, 1, 33, 33])
    """

    max_learning_rate = 0.01
    latent: Tensor

    def __init__(self, in_features: int, out_features: int, width: int = 8, depth: int = 3) -> None:
        super().__init__()
        if in_features not in (1, 2, 3):
            raise InputError(f"A ConvDecoder makes images in 1D to 3D, not in {in_features}D.")
        check_count("A network's `width`", width, 1, _MOST_WIDTH)
        check_count("A network's `depth`", depth, 1, 24)
        numbers = max(width, out_features) * ((_LATENT_SIDE - 1) * 2**depth + 1) ** in_features
        check_count("The size of the decoder's last layer", numbers, 1, _MOST_NUMBERS)
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[in_features - 1]
        self._interpolation = ("linear", "bilinear", "trilinear")[in_features - 1]
        self.register_buffer("latent", torch.randn(1, width, *[_LATENT_SIDE] * in_features))
        self.hidden = nn.ModuleList(
            convolution(width, width, 3, padding=1, padding_mode="replicate") for _ in range(depth)
        )
        self.last = convolution(width, out_features, 1)
        self.double()

    def forward(self, latent: Tensor) -> Tensor:
        x = latent
        for layer in self.hidden:
            sides = [2 * side - 1 for side in x.shape[2:]]
            x = nn.functional.interpolate(layer(x), sides, None, self._interpolation, True).tanh()
        return self.last(x)
