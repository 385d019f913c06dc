"""The smallest feature of a black-and-white image, as NanoComp's imageruler defines it."""

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, binary_opening, convolve


def smallest_feature(solid: np.ndarray, most: int = 25) -> int:
    """The diameter in pixels, up to `most`, of the widest brush that paints both solid and void."""
    return min(brush(solid, most), brush(~solid, most))


def brush(image: np.ndarray, most: int) -> int:
    # A feature that the border cuts is taken to go on beyond it.
    padded, widths = np.pad(image, most, constant_values=True), np.zeros(image.shape, int)
    for diameter in range(1, most + 1):
        x = np.arange(diameter) - (diameter - 1) / 2
        disc = np.hypot(x, x[:, None]) < diameter / 2
        disc = binary_opening(disc) if diameter > 2 else disc  # This rounds off square corners.
        widths[binary_opening(padded, disc)[most:-most, most:-most]] = diameter
    # No disc fits the staircase of a curved edge, so the outermost pixels of a bulk are excused.
    square = np.ones((3, 3))
    bulk = binary_dilation(binary_erosion(image, square, border_value=1), square)
    excused = binary_dilation(bulk) & (convolve(1 * ~image, square, mode="nearest") >= 3)
    return int(widths[image & ~excused].min(initial=most))
