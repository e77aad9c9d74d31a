"""Regularisation within EM's step, from the image before it."""

from typing import Protocol

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Floats, non_negative_number, padded
from emitomo._core.division import Division
from emitomo._core.errors import InputError
from emitomo._core.filtering import Filter


class Regularisation(Protocol):
    def divisor(self, image: Floats, division: Division) -> Floats:
        """What EM's step is divided by."""


class InterUpdateFilter:
    """EM's step multiplies the filtered image, instead of the image that was projected."""

    def __init__(self, filter: Filter) -> None:
        self.filter = filter

    def divisor(self, image: Floats, division: Division) -> Floats:
        # A Metz filter has negative lobes, and a voxel at zero could never come back.
        filtered = np.maximum(division.filtered(image, self.filter), np.float32(0.01) * image)
        ratio = np.divide(image, filtered, out=np.ones_like(image), where=image > 1e-12 * filtered)
        return ratio.clip(1e-6)


class MedianRootPrior:
    """It draws each voxel towards the median of the 3 x 3 x 3 around it, and so keeps edges."""

    def __init__(self, weight: float, kernel: str, threads: int) -> None:
        if non_negative_number(weight, "mrp") >= 1:
            raise InputError(f"mrp is a weight below 1, such as 0.3; not {weight:g}")
        self.weight, self.kernel, self.threads = np.float32(weight), kernel, threads

    def divisor(self, image: Floats, division: Division) -> Floats:
        (around, first), medians = division.around(image, 1), np.empty_like(image)
        if not len(image):
            return medians
        before = division.planes.start - first
        after = len(around) - before - len(image)
        bordered = np.pad(around, ((1 - before, 1 - after), (1, 1), (1, 1)), "edge")
        _kernels.median(padded(bordered), medians, self.kernel, self.threads)
        with np.errstate(over="ignore"):
            ratio = np.divide(image, medians, out=np.ones_like(image), where=medians > 0)
        return 1 - self.weight + self.weight * ratio
