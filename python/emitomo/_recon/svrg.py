"""Preconditioned gradient ascent by subsets, with variance reduction (SVRG) and momentum.

It maximises L(x) - beta R(x) over x >= 0. With z the image moved ahead by momentum, an update is

    g  = w * gradient_s(z) + offset_s - beta * gradient_R(z)
    x' = z + length * g * z / (sensitivity + 3 beta z diag H_R)
    z' = x' + momentum * (x' - x)

where w scales subset s up to all the views. At an anchor image a, offset_s is gradient(a) - w *
gradient_s(a). As x nears a, the subsets' own errors cancel, and so there is no limit cycle. This
follows Ehrhardt, Kereta and Schramm (arXiv:2506.04976), with Nesterov's momentum added.
"""

import math
from dataclasses import dataclass

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Floats, Indices
from emitomo._core.filtering import Filter
from emitomo._core.poisson import PoissonModel

from .penalty import Penalty

_MOMENTUM = 0.9
_CURVATURE_WEIGHT = 3.0  # with less, a strong prior makes slices of low sensitivity oscillate
_ITERATIONS_PER_ANCHOR, _CHANGE_FOR_ANCHORS = 2, 0.07
_SMOOTHING_VOXELS = 2.0  # FWHM
# Shares of the image's typical value. The step of a voxel at zero is that of one with the first.
_LEAST_SCALE, _SMOOTH_FLOOR = 0.001, 0.02
# Where EM would raise a voxel by more, the anchor is too far off to correct the subsets.
_FARTHEST_ANCHOR = 0.3
_SHORTEST_STEP = 1 / 16


def spread_out(subsets: list[Indices]) -> list[Indices]:
    """In bit-reversed order, so that each is unlike those just before it."""
    bits = (len(subsets) - 1).bit_length()
    return [subsets[n] for n in sorted(range(len(subsets)), key=lambda n: f"{n:0{bits}b}"[::-1])]


def smoothed(model: PoissonModel, image: Floats, voxels: float = _SMOOTHING_VOXELS) -> Floats:
    grid, kernel = model.projector.grid, model.projector.kernel
    widths = voxels * np.array(grid.voxel_mm)
    return model.division.filtered(image, Filter(grid, widths, kernel, model.threads))


def typical_value(model: PoissonModel, image: Floats) -> float:
    """The mean over the activity, which neither empty space nor a few hot voxels sway."""
    if not (peak := model.division.maximum(image)) > 0:
        return 0.0
    shares = image / np.float32(peak)
    return peak * model.division.total(shares, shares) / model.division.total(shares)


def reciprocal(values: Floats) -> Floats:
    """Zero where they are."""
    with np.errstate(over="ignore", divide="ignore"):
        inverse = np.reciprocal(values)
    inverse[np.isinf(inverse)] = 0
    return inverse


def first_image(model: PoissonModel, sensitivity: Floats, subsets: list[Indices]) -> Floats:
    """One pass like OSEM's from a uniform image, which needs no subset's own sensitivity."""
    image, inverse = model.uniform_image(sensitivity), reciprocal(sensitivity)
    factor = np.empty_like(image)
    for views in subsets:
        model.gradient(image, views, factor)
        factor *= inverse
        factor *= len(model.views) / len(views)
        factor += 1
        image *= factor.clip(0.25, 4, out=factor)
    return image


@dataclass
class Progress:
    """The numbers that a checkpoint needs beside the images."""

    beta: float
    peak: float  # of the first image
    subsets: int
    plain_iterations: int  # far from the solution, the subsets agree well enough without an anchor
    epochs: float
    iterations: int = 0
    updates: int = 0  # since momentum began
    length: float = 1.0
    change: float = math.inf


class Svrg:
    """`images` has the image. It gains the others that a checkpoint needs."""

    def __init__(
        self,
        model: PoissonModel,
        penalty: Penalty,
        sensitivity: Floats,
        images: dict[str, Floats],
        progress: Progress,
    ) -> None:
        self.model, self.division, self.penalty = model, model.division, penalty
        self.images, self.progress = {"ahead": images["image"].copy()} | images, progress
        self._subsets = spread_out(model.projector.subsets(progress.subsets))
        self._weights = [len(model.views) / len(views) for views in self._subsets]
        self._sensitivity, self._smooth = sensitivity, smoothed(model, images["image"])
        self._offsets: list[Floats] = []

    def iterate(self) -> None:
        """One update with each subset."""
        model, progress = self.model, self.progress
        typical = typical_value(model, self._smooth)
        ceiling = self._smooth + np.float32(_SMOOTH_FLOOR * typical)
        inverse = self._inverse_curvature(ceiling)
        if (anchored := progress.iterations - progress.plain_iterations) >= 0:
            if anchored % _ITERATIONS_PER_ANCHOR == 0:
                self._move_anchor(inverse)
            elif not self._offsets:  # a checkpoint does not hold them
                self._find_offsets(self.images["anchor"])
                self._keep_offsets_where(self.images["near"])

        image, ahead, gradient = self.images["image"], self.images["ahead"], self.division.empty()
        for subset, views in enumerate(self._subsets):
            progress.updates += 1
            _kernels.ascend(
                image.ravel(),
                ahead.ravel(),
                model.gradient(ahead, views, gradient).ravel(),
                self._offsets[subset].ravel() if self._offsets else None,
                self.penalty.gradient(ahead).ravel(),
                ceiling.ravel(),
                inverse.ravel(),
                weight=self._weights[subset],
                beta=progress.beta,
                length=progress.length,
                momentum=min(progress.updates / (progress.updates + 3), _MOMENTUM),
                least_scale=_LEAST_SCALE * typical,
                threads=model.threads,
            )
        progress.iterations, progress.epochs = progress.iterations + 1, progress.epochs + 1
        self._measure_change(typical)
        if progress.change < _CHANGE_FOR_ANCHORS:
            progress.plain_iterations = min(progress.plain_iterations, progress.iterations)
        self._rebalance()

    def activity_lost(self) -> float:
        """The share of the image's counts that the prior takes. It is exact at the optimum."""
        image = self.images["image"]
        pull = np.float32(self.progress.beta) * self.penalty.gradient(image)
        lost = max(self.division.total(image, pull), 0.0)
        return lost and lost / (lost + self.division.total(image, self._sensitivity))

    def _inverse_curvature(self, image: Floats) -> Floats:
        """Of the objective, for a step in proportion to the voxel's value."""
        curvature = self.penalty.curvature(image)
        curvature *= image
        curvature *= np.float32(_CURVATURE_WEIGHT * self.progress.beta)
        curvature += self._sensitivity
        curvature *= self._sensitivity > 0
        return reciprocal(curvature)

    def _move_anchor(self, inverse_curvature: Floats) -> None:
        anchor, progress = self.images["image"].copy(), self.progress
        slope = self._find_offsets(anchor)
        slope -= np.float32(progress.beta) * self.penalty.gradient(anchor)
        if "anchor" in self.images:
            # The trapezoid rule gives the objective's rise, without its value.
            way = anchor - self.images["anchor"]
            if self.division.total(slope + self.images["slope"], way) < 0:
                progress.length, progress.updates = max(progress.length / 2, _SHORTEST_STEP), 0
        near = (slope * inverse_curvature < _FARTHEST_ANCHOR).astype(np.float32)
        self._keep_offsets_where(near)
        self.images |= {"anchor": anchor, "slope": slope, "near": near}
        progress.epochs += 1

    def _find_offsets(self, anchor: Floats) -> Floats:
        """Gives the gradient of the whole likelihood."""
        self._offsets = self._offsets or [self.division.empty() for _ in self._subsets]
        for views, offset in zip(self._subsets, self._offsets, strict=True):
            self.model.gradient(anchor, views, offset)
        parts, whole = [each.ravel() for each in self._offsets], self.division.empty()
        _kernels.sum_arrays(whole.ravel(), parts, self.model.threads)
        for weight, offset in zip(self._weights, self._offsets, strict=True):
            offset *= -weight
            offset += whole
        return whole

    def _keep_offsets_where(self, near: Floats) -> None:
        far = np.flatnonzero(near == 0)
        for offset in self._offsets:
            offset.put(far, 0)

    def _measure_change(self, typical: float) -> None:
        """That of the smoothed image, which is what regional values follow."""
        before, self._smooth = self._smooth, smoothed(self.model, self.images["image"])
        scale = np.float32(1 / typical if typical else 0)
        difference, now = (self._smooth - before) * scale, self._smooth * scale
        size = self.division.total(now, now)
        self.progress.change = math.sqrt(self.division.total(difference, difference) / (size or 1))

    def _rebalance(self) -> None:
        held = [self._sensitivity, self._smooth, *self.images.values(), *self._offsets]
        self._sensitivity, self._smooth, *moved = self.division.rebalanced(held)
        self._offsets = moved[len(self.images) :]
        self.images = dict(zip(self.images, moved, strict=False))
