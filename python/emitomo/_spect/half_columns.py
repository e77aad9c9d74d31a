"""Projecting onto columns of half the width, where the blur is narrow beside a pixel.

A splat and a blur on whole pixels give a response whose shape depends on where in the pixel a voxel
lands. Along the columns that does not average out, since the axis of rotation lands at the same
place in every view. Lines near the axis would come out a sixth too wide.
"""

from dataclasses import replace

import numpy as np

from emitomo._core.arrays import Floats, Indices
from emitomo._core.kernel import Kernel
from emitomo._kernels import MAX_PIXELS

from .exposures import Exposures

_NARROW_PIXELS = 0.8  # sigma, for a point at the centre


def needs_half_columns(exposures: Exposures) -> bool:
    distances = np.maximum(exposures.centre_distances_mm, 1e-3)
    for kind, optics in enumerate(exposures.optics):
        aperture = optics.aperture_sigma_mm(distances[exposures.kinds == kind])[:, 0].mean()
        sigma = np.hypot(aperture, optics.intrinsic_sigma_mm) / optics.detector.pixel_mm[0]
        if sigma < _NARROW_PIXELS:
            return 2 * optics.detector.shape[1] <= MAX_PIXELS
    return False


def with_half_columns(exposures: Exposures) -> Exposures:
    halved = []
    for optics in exposures.optics:
        (rows, columns), (width, height) = optics.detector.shape, optics.detector.pixel_mm
        detector = replace(optics.detector, shape=(rows, 2 * columns), pixel_mm=(width / 2, height))
        halved.append(replace(optics, detector=detector))
    return replace(exposures, optics=halved)


class PairedColumns:
    """A kernel for half columns, with its columns added in pairs."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        halves = np.empty((*out.shape[:2], 2 * out.shape[2]), np.float32)
        self._kernel.forward(image, views, halves, None if spans is None else 2 * spans)
        np.add(halves[..., ::2], halves[..., 1::2], out=out)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        halves = np.stack([data, data], axis=-1).reshape(*data.shape[:2], -1)
        self._kernel.back(halves, views, slab, first_plane)
