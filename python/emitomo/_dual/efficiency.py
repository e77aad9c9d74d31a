"""The triples for each double, from a cylinder of one prompt-gamma emitter."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid, affine_along
from emitomo._core.isotopes import Isotope
from emitomo._core.projector import Projector
from emitomo._pet.acquisition import net_counts, prompts_of
from emitomo._pet.crystal_pairs import ratio_of
from emitomo._pet.layout import SinogramLayout
from emitomo._recon.em import osem
from emitomo._recon.subsets import DefaultSubsets

from .mixture import Channel
from .scan import DualIsotopeScan, channel_scans, recorded_rates

SUBSETS = DefaultSubsets(4)

_HIGHEST_DEGREE = 6
_TRIPLES_PER_SQUARED_TERM = 300  # keeps the noise of the fit near 1%
_TRIPLES_PER_KERNEL = 2e4


@dataclass(frozen=True, eq=False)
class GammaEfficiency:
    """One tracer's true triples for each true double, at the rates of its cylinder.

    `voxels` is [window, i, j, k], on a grid about the scanner's centre whose axes are the
    scanner's. A sinogram bin's efficiency is the mean of those along its line, weighted by the
    tracer, times its factor in `bins`, which is [window, view, plane, bin].
    """

    voxels: Floats
    grid: Grid
    bins: Floats
    isotope: Isotope | None
    rates_cps: tuple[float, float] | None

    def on_grid(self, grid: Grid, axes: str) -> Floats:
        """For a grid about the scanner's centre. Beyond its own, the edge goes on."""
        from scipy.ndimage import affine_transform

        matrix = np.linalg.solve(affine_along(self.grid, self.grid.axes), affine_along(grid, axes))
        matrix[3] = 0, 0, 0, 1
        options = {"output_shape": grid.shape, "order": 1, "mode": "nearest"}
        return np.array([affine_transform(each, matrix, **options) for each in self.voxels])


def measure(cylinder: DualIsotopeScan, **running: Any) -> GammaEfficiency:
    """A polynomial is fitted to the images. The bins' factors bend its projection to the counts."""
    channels = channel_scans(cylinder, axes="LPI", centre_mm=0.0, blur=False, mu=None)
    field = channels[0].default_grid()
    step = np.maximum(np.ceil(np.divide(field.shape, 48)), 1)
    shape = np.ceil(field.shape / step).astype(int).tolist()
    grid = Grid.centred(shape, (step * field.voxel_mm).tolist(), centre_mm=field.centre_mm)
    for number, each in enumerate(channels[1:], 1):
        if not prompts_of(each):
            raise InputError(f"the cylinder has no triples at all in window {number}")
    projector = channels[0].projector(grid, threads=running.get("threads"))
    scans = [Channel(each, projector, each) for each in channels]
    images = np.array([osem(each, subsets=SUBSETS, **running).data for each in scans])
    doubles, *triples = without_chance(images, cylinder.chance)
    totals = [prompts_of(each) for each in channels[1:]]
    voxels = np.array([_fit(*each, doubles) for each in zip(triples, totals, strict=True)])

    net = without_chance(np.array([net_counts(each) for each in channels]), cylinder.chance)
    bins = []
    for ratios, counts in zip(voxels, net[1:], strict=True):
        model = mean_along_lines(projector, ratios, doubles)
        bins.append(_misfit(counts, model * net[0], channels[0].layout))
    rates = recorded_rates(cylinder)
    return GammaEfficiency(voxels, grid, np.array(bins), cylinder.doubles.isotope, rates)


def mean_along_lines(projector: Projector, ratios: Floats, tracer: Floats) -> Floats:
    means = ratio_of(projector.forward(ratios * tracer), projector.forward(tracer))
    means[means <= 0] = np.average(ratios, weights=tracer) if tracer.any() else ratios.mean()
    return means


def without_chance(channels: Floats, chance: Doubles) -> Floats:
    """Move the chance triples back to the doubles, along the first axis."""
    moved = chance.astype(np.float32).reshape(-1, *[1] * (channels.ndim - 1)) * channels[0]
    return np.concatenate([channels[:1] + moved.sum(axis=0), channels[1:] - moved])


def _fit(triples: Floats, counts: float, doubles: Floats) -> Floats:
    """The fit is linear in both images, so that their noise does not bias it."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(doubles, 1)
    inside = smooth > 0.3 * np.percentile(smooth[smooth > 0], 95)
    places = np.argwhere(inside)
    scaled = (places - places.mean(axis=0)) / np.maximum(np.ptp(places, axis=0) / 2, 1)
    degree = _HIGHEST_DEGREE
    while degree and math.comb(degree + 3, 3) ** 2 * _TRIPLES_PER_SQUARED_TERM > counts:
        degree -= 1
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]
    basis = np.array([np.prod(scaled**each, axis=1) for each in powers])
    # The end slices are seen by the fewest lines.
    slices = doubles.shape[2]
    weighted = basis * np.minimum(places[:, 2] + 1, slices - places[:, 2])
    normal = (weighted * doubles[inside]) @ basis.T
    fitted = np.zeros(doubles.shape, np.float32)
    fitted[inside] = np.linalg.lstsq(normal, weighted @ triples[inside], 1e-10)[0] @ basis
    nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
    return np.maximum(fitted[tuple(nearest)], max(0.1 * fitted[inside].mean(), 0))


def _misfit(counts: Floats, expected: Floats, layout: SinogramLayout) -> Floats:
    """Their ratio, after smoothing. Where there are few counts it tends to that of the totals."""
    from scipy.ndimage import gaussian_filter

    total = float(expected.sum(dtype=float))
    if not total > 0:
        return np.ones_like(counts)
    level, share = max(counts.sum(dtype=float) / total, 0), min(_TRIPLES_PER_KERNEL / total, 1)
    ends, misfits = np.cumsum(layout.segment_planes)[:-1], []
    for parts in zip(np.split(counts, ends, 1), np.split(expected, ends, 1), strict=True):
        sides = np.array(parts[0].shape)
        sigmas = sides * np.cbrt(min(share * counts.size / sides.prod(), 1)) / 3.5
        above, below = (gaussian_filter(each, sigmas, truncate=2) for each in parts)
        prior = 0.1 * total / counts.size
        misfits.append((np.maximum(above, 0) + level * prior) / (np.maximum(below, 0) + prior))
    return np.concatenate(misfits, axis=1).astype(np.float32)
