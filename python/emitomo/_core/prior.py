"""Ways to steady EM's step."""

from typing import Protocol

import numpy as np

from emitomo import _kernels

from .arrays import Floats, non_negative_number, padded
from .errors import InputError
from .filtering import Filter


class Prior(Protocol):
    def penalty(self, image: Floats, planes: slice) -> Floats:
        """What EM's step is divided by, in some planes of the image."""


class InterUpdateFilter:
    """EM's step multiplies the filtered image, instead of the image that was projected."""

    def __init__(self, filter: Filter) -> None:
        self.filter = filter

    def penalty(self, image: Floats, planes: slice) -> Floats:
        own = image[planes]
        # A Metz filter has negative lobes, and a voxel at zero could never come back.
        filtered = np.maximum(self.filter(image, planes), np.float32(0.01) * own)
        return np.divide(own, filtered, out=np.ones_like(own), where=own > 1e-12 * filtered).clip(
            1e-6
        )


class MedianRootPrior:
    """It draws each voxel towards the median of the 3 x 3 x 3 around it, and so keeps edges."""

    def __init__(self, weight: float, kernel: str, threads: int) -> None:
        if non_negative_number(weight, "mrp") >= 1:
            raise InputError(f"mrp is a weight below 1, such as 0.3; not {weight:g}")
        self.weight, self.kernel, self.threads = np.float32(weight), kernel, threads

    def penalty(self, image: Floats, planes: slice) -> Floats:
        own, medians = image[planes], np.empty_like(image[planes])
        if not len(own):
            return medians
        around = np.arange(planes.start - 1, planes.stop + 1).clip(0, len(image) - 1)
        bordered = np.pad(image[around], ((0, 0), (1, 1), (1, 1)), "edge")
        _kernels.median(padded(bordered), medians, self.kernel, self.threads)
        with np.errstate(over="ignore"):
            ratio = np.divide(own, medians, out=np.ones_like(own), where=medians > 0)
        return 1 - self.weight + self.weight * ratio
