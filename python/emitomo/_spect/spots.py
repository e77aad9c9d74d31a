"""The spots that point sources make in a view."""

import numpy as np
from scipy import ndimage

from emitomo._core.arrays import Doubles, Floats

_FAINTEST = 0.03  # of the view's brightest
_FEWEST_COUNTS = 30
_MOST_SPOTS = 200


def find_spots(view: Floats, sigma_pixels: float) -> Doubles:
    """Rows of column, row and counts. Spots that touch each other or the edge are left out."""
    smooth = ndimage.gaussian_filter(view, sigma_pixels)
    level = float(np.median(view))
    floor = level + max(_FAINTEST * (smooth.max() - level), 3 * np.sqrt(level))
    peaks = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > floor)
    labels, count = ndimage.label(peaks, np.ones((3, 3)))
    if not 0 < count <= _MOST_SPOTS:
        return np.zeros((0, 3))
    places = np.array(ndimage.center_of_mass(peaks, labels, range(1, count + 1)))
    radius = 3 * sigma_pixels + 1
    distances = np.linalg.norm(places[:, None] - places, axis=2) + np.diag([np.inf] * count)
    clear = distances.min(axis=1) > 2 * radius
    clear &= ((places >= radius) & (places <= np.array(view.shape) - 1 - radius)).all(axis=1)
    spots = [_centroid(view - level, place, radius) for place in places[clear]]
    return np.array([spot for spot in spots if spot[2] >= _FEWEST_COUNTS]).reshape(-1, 3)


def _centroid(view: Floats, place: Doubles, radius: float) -> tuple[float, float, float]:
    """Within a disk that follows the centroid, so that it cuts both tails alike."""
    rows, columns = np.ogrid[: view.shape[0], : view.shape[1]]
    row, column = place
    for _ in range(3):
        counts = view * np.clip(radius + 0.5 - np.hypot(rows - row, columns - column), 0, 1)
        total = max(float(counts.sum()), 1e-30)
        row, column = (counts * rows).sum() / total, (counts * columns).sum() / total
    return column, row, total
