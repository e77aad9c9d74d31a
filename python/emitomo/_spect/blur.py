"""Blur as a few layers of distance, each with its own separable Gaussian."""

import math
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._kernels import MAX_BLUR

from .optics import Optics

_LAYER_RATIO = 1.15  # of the whole blur's sigma, from one side of a layer to the other
_REACH_SIGMAS = 3.3
# The variances of a box and of a bilinear splat, in units of their width squared.
_BOX, _SPLAT = 1 / 12, 1 / 6


@dataclass(frozen=True)
class Layer:
    """Voxels at these distances get this variance, in pixels, on top of the detector's own."""

    near_mm: float
    far_mm: float
    variance: Doubles

    def radius(self, optics: Optics) -> int:
        reach = 0.0
        for axis, count in enumerate(optics.detector.shape[::-1]):
            shift, variance = optics.detector_blur(axis, np.array([0.0, count - 1]))
            sigma = np.sqrt(np.maximum(variance + self.variance[axis], 0))
            reach = max(reach, (np.abs(shift) + _REACH_SIGMAS * sigma).max())
        return min(math.ceil(reach), MAX_BLUR)

    def taps(self, optics: Optics, axis: int, pixels: Doubles) -> Doubles:
        """Entry [t, n] is the share of pixels[n] that goes t - radius pixels on."""
        count = optics.detector.shape[::-1][axis]
        shift, variance = optics.detector_blur(axis, pixels.clip(0, count - 1))
        return _gaussian_taps(shift, variance + self.variance[axis], self.radius(optics))


def choose_layers(
    optics: Optics,
    distances_mm: tuple[float, float, float],
    part_mm: float,
) -> list[Layer]:
    """Layers for the nearest distance, the axis's and the farthest. The outer ones go on for ever.

    The axis is in the middle of a layer, as only there does the error not average over the views.
    """
    near, axis, far = distances_mm
    distances = np.geomspace(near, max(far, 1.001 * near), 400)
    w = optics.matrix()[2, 1] * distances + optics.matrix()[2, 3]
    # A splat stands in for two boxes: the pixel's, and that of the voxel or of its part.
    voxel = (
        part_mm * optics.pixels_per_mm / np.maximum(w, np.interp(axis, distances, w) / 2)[:, None]
    )
    aperture = optics.aperture_sigma_mm(distances) / optics.detector.pixel_mm
    variances = aperture**2 + _BOX * (1 + voxel**2) - _SPLAT

    intrinsic = optics.intrinsic_sigma_mm / optics.detector.pixel_mm[1]
    widths = np.log(variances[:, 1] + _SPLAT + intrinsic**2) / 2
    rungs = np.abs(widths - widths[0]) / math.log(_LAYER_RATIO)
    rungs -= np.interp(axis, distances, rungs)
    numbers = np.arange(round(rungs[0]), round(rungs[-1]) + 1)
    edges = [-np.inf, *np.interp(numbers[1:] - 0.5, rungs, distances), np.inf]
    middles = variances[np.abs(rungs - numbers[:, None]).argmin(axis=1)]
    return [Layer(edges[n], edges[n + 1], middles[n]) for n in range(len(numbers))]


def layer_taps(optics: Optics, layer: Layer, margin: int) -> Doubles:
    """As the kernels take them, for a frame with twice the margin around the detector."""
    frame = (np.arange(-2.0 * margin, side + 2 * margin) for side in optics.detector.shape[::-1])
    giving = [layer.taps(optics, axis, pixels) for axis, pixels in enumerate(frame)]
    return np.concatenate([*map(_gathering, giving), *giving], axis=None)


def _gathering(taps: Doubles) -> Doubles:
    """From what each pixel gives to its neighbours, what each takes from them."""
    radius = len(taps) // 2
    return np.array([np.roll(taps[-1 - t], radius - t) for t in range(len(taps))])


def _gaussian_taps(shift: Doubles, variance: Doubles, radius: int) -> Doubles:
    """Taps with exactly this mean, and this variance as far as whole pixels allow."""
    places = np.arange(-radius, radius + 1.0)[:, None]
    shift = shift.clip(-radius, radius)
    whole, part = np.floor(shift), shift - np.floor(shift)

    # A narrow Gaussian has less variance once it is sampled, so look up the one that is needed.
    def sampled(offsets: Doubles, sigma: Doubles) -> Doubles:
        bell = np.exp(-0.5 * np.minimum((offsets / sigma) ** 2, 150))
        return np.where(bell > 1e-9, bell, 0) / bell.sum(axis=0)

    sigmas = np.geomspace(0.15, max(radius, 1), 200)
    reached = (sampled(places, sigmas) * places**2).sum(axis=0)
    sigma = np.interp(variance - part * (1 - part), reached, sigmas)
    return (1 - part) * sampled(places - whole, sigma) + part * sampled(places - whole - 1, sigma)
