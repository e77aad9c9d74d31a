"""Checks of the arguments of a SPECT scan."""

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, as_floats, real_array, require_counts
from emitomo._core.errors import InputError
from emitomo._core.isotopes import Window

from .geometry import SpectGeometry


def as_ranges(window_kev: ArrayLike) -> Window:
    ranges = np.atleast_2d(real_array(window_kev, "window_kev")).astype(float)
    if ranges.shape[1:] != (2,) or not (ranges.size and (np.diff(ranges) > 0).all()):
        raise InputError(
            f"an energy window must run from a lower to an upper level: {ranges.tolist()}"
        )
    return tuple((lower, upper) for lower, upper in ranges.tolist())


def as_maps(uniformity: ArrayLike, geometry: SpectGeometry) -> Floats:
    maps, heads = as_floats(uniformity, "uniformity"), max(geometry.heads) + 1
    maps = maps[None] if maps.ndim == 2 else maps
    if maps.shape not in ((1, *geometry.shape[1:]), (heads, *geometry.shape[1:])):
        raise InputError(
            f"uniformity must be one map of {geometry.shape[1:]} pixels, or one for each of the "
            f"{heads} head(s); not {maps.shape}"
        )
    require_counts(maps, "the uniformity map")
    return maps
