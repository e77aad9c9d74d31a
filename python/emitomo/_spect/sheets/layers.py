"""The blur that is left for the detector, once the sheets' own footprints have done their part."""

import statistics
from dataclasses import replace

import numpy as np

from emitomo._core.arrays import Doubles, Indices, padded

from ..blur import Layer, choose_layers, layer_taps
from ..optics import Optics
from .footprints import row_boxes
from .sight import Sight

_NO_BLUR = Layer(-np.inf, np.inf, np.zeros(2))
# A splat takes over the variance of a pixel's box, so that a line has one shape wherever in a pixel
# it lands. A blur of few taps is too peaked, so there it takes as much as one more tap can hold.
_NARROW_VARIANCES, _MOST_BOXES = (0.2, 0.64), 3.1


class Blurs:
    """The layers of every optics. The arrays have an entry for each."""

    def __init__(self, sight: Sight, *, blur: bool) -> None:
        self._sight, self.blur, optics = sight, blur, sight.exposures.optics
        found = [(kind, *each) for kind in range(len(optics)) for each in self._layers_of(kind)]
        self.kinds, self.layers = [each[0] for each in found], [each[1] for each in found]
        self.splat_boxes = np.array([each[2] for each in found])
        pairs = [(optics[kind], layer) for kind, layer, _ in found]
        self.radii = np.array([layer.radius(own) if blur else 0 for own, layer in pairs])
        self.margin = int(self.radii.max())
        taps = [layer_taps(*each, self.margin) if blur else np.zeros(0) for each in pairs]
        self.taps, self.tap_starts = padded(np.concatenate(taps)), np.cumsum([0, *map(len, taps)])

    @property
    def thinnest_mm(self) -> float:
        return min(layer.far_mm - layer.near_mm for layer in self.layers)

    def at(self, kinds: Indices, distances_mm: Doubles) -> Indices:
        numbers = np.zeros(len(kinds), np.intp)
        for number, (kind, layer) in enumerate(zip(self.kinds, self.layers, strict=True)):
            numbers[(kinds == kind) & (distances_mm > layer.near_mm)] = number
        return numbers

    def _layers_of(self, kind: int) -> list[tuple[Layer, float]]:
        sight, exposures = self._sight, self._sight.exposures
        optics, own = exposures.optics[kind], exposures.kinds == kind
        if not (self.blur and own.any()):
            return [(_NO_BLUR, 0.0)]
        near = max(sight.corners_mm[own].min(), 2 * sight.lines.spacing_mm.mean())
        axis = statistics.median(exposures.centre_distances_mm[own].tolist())
        aperture = optics.aperture_sigma_mm(np.array([max(axis, near)]))[0, 0]
        variance = (aperture**2 + optics.intrinsic_sigma_mm**2) / optics.detector.pixel_mm[0] ** 2
        boxes = _MOST_BOXES if _NARROW_VARIANCES[0] < variance < _NARROW_VARIANCES[1] else 1
        return [
            self._less_boxes(optics, each, max(min(axis, each.far_mm), each.near_mm, near), boxes)
            for each in choose_layers(optics, (near, axis, sight.corners_mm[own].max()), 0.0)
        ]

    def _less_boxes(
        self, optics: Optics, layer: Layer, distance_mm: float, most_boxes: float
    ) -> tuple[Layer, float]:
        """The rest of the layer's blur, and the variance that its splat takes, in boxes."""
        sight, lines = self._sight, self._sight.lines
        spacing = optics.pixels_per_mm / sight.w_at(np.array(distance_mm)) * lines.spacing_mm[1:]
        # `choose_layers` has allowed for a bilinear splat, which is one box more than these.
        variance = layer.variance + 1 / 12 - lines.spread * spacing**2 * [0, 1]
        along_rows = np.square(row_boxes(sight, spacing[1:], blur=True)).sum()
        variance[1] -= (along_rows - spacing[1] ** 2) / 12
        intrinsic = (optics.intrinsic_sigma_mm / optics.detector.pixel_mm[0]) ** 2
        boxes = float(np.clip(12 * (variance[0] + intrinsic), 0, most_boxes))
        # Turning spreads a line over the columns in some views, whose splats then do so much less.
        boxes += max(12 * lines.spread * spacing[0] ** 2 - boxes, 0) / 2
        return replace(layer, variance=variance - [boxes / 12, 0]), boxes
