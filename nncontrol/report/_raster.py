"""An artist that paints linear fields on triangles, pixel by pixel.

matplotlib's Gouraud shading blends the corners' colours instead of their values, which shows
colours that are not on the colour bar. It is also slower, and knows nothing of depth.
"""

from typing import Any

import numpy as np
from matplotlib.collections import Collection
from matplotlib.transforms import Bbox


class Triangles(Collection):
    """(n, 3, 2) corners with (n, 3) values. With (n, 3) depths, the greater depth is in front."""

    def __init__(self, corners: np.ndarray, values: np.ndarray, depths: np.ndarray | None) -> None:
        super().__init__(array=values.ravel())
        self._corners = corners
        self._data = values[None] if depths is None else np.stack([values, depths])

    def get_paths(self) -> list:
        return []

    def draw(self, renderer: Any) -> None:
        if not self.get_visible() or not len(self._corners) or self.axes is None:
            return
        zoom = renderer.get_image_magnification()
        corners = self.get_transform().transform(self._corners.reshape(-1, 2))
        box = Bbox.intersection(Bbox(np.sort(corners, axis=0)[[0, -1]]), self.axes.bbox)
        if box is None:
            return
        origin = np.floor(box.min * zoom)
        width, height = (np.ceil(box.max * zoom) - origin).astype(int)
        # Pixel centres are at whole numbers.
        x, y = (corners * zoom - origin - 0.5).T.reshape(2, -1, 3)
        pixels, (values, *depths) = _scan(x, y, self._data, width, height)
        if depths:
            nearest = np.full(width * height, -np.inf)
            np.maximum.at(nearest, pixels, depths[0])
            seen = depths[0] == nearest[pixels]
            pixels, values = pixels[seen], values[seen]
        # One 32-bit number for each pixel's four bytes.
        image = np.zeros(width * height, dtype=np.uint32)
        image[pixels] = self.to_rgba(values, bytes=True).view(np.uint32)[:, 0]
        context = renderer.new_gc()
        renderer.draw_image(context, *origin / zoom, image.view(np.uint8).reshape(height, width, 4))
        context.restore()


def _scan(
    x: np.ndarray, y: np.ndarray, data: np.ndarray, width: int, height: int
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the pixels that triangles cover, and their (k, n, 3) data there."""
    order = np.argsort(y, axis=1)
    y = np.take_along_axis(y, order, axis=1)
    data = np.take_along_axis(np.concatenate([x[None], data]), order[None], axis=2)
    triangle, row = _whole_numbers(y[:, 0], y[:, 2], height)

    def on_edge(low: Any, high: Any) -> np.ndarray:
        share = (row - y[triangle, low]) / (y[triangle, high] - y[triangle, low])
        return data[:, triangle, low] + share * (data[:, triangle, high] - data[:, triangle, low])

    # A row runs from the triangle's tallest edge to one of the other two.
    upper = (row >= y[triangle, 1]).astype(int)
    start, end = on_edge(0, 2), on_edge(upper, upper + 1)
    span, column = _whole_numbers(np.minimum(start[0], end[0]), np.maximum(start[0], end[0]), width)
    slopes = (end[1:] - start[1:]) / np.where(end[0] == start[0], 1, end[0] - start[0])
    values = start[1:].take(span, axis=1) + slopes.take(span, axis=1) * (column - start[0][span])
    return row[span] * width + column, values


def _whole_numbers(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, n) with low[i] <= n < high[i] and 0 <= n < size."""
    first, stop = (np.ceil(bound).clip(0, size).astype(int) for bound in (low, high))
    counts = stop - first
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (stop - np.cumsum(counts))[owners]
