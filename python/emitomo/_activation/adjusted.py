"""From raw scans to adjusted images: realigned, normalised and smoothed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Mask, finite_numbers
from emitomo._core.axes import axes_matrix
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.machine import require_memory
from emitomo._core.threads import in_threads
from emitomo._registration.linear import Head
from emitomo._registration.methods import mean_image, normalise, realign
from emitomo._registration.transform import Transform, apply_to_columns, points_of
from emitomo._registration.unmeasured import FieldOfView

from .design import Design, scans_by_subject


@dataclass(frozen=True)
class Placement:
    """A normalisation leads from the grid to each subject, and a transform on to each scan.

    The transforms are None where the scans lie on the grid already.
    """

    grid: Grid
    transforms: list[Transform | None]
    normalisations: list[Transform]
    motion: list[dict[str, Any]]


def place(
    design: Design,
    cost: str | None,
    template: Image | str | None,
    model: str,
    threads: int | None,
) -> Placement:
    images, grid = design.images, design.images[0].grid
    if isinstance(template, str) and template != "mean":
        raise InputError(f"template must be an Image or 'mean', not {template!r}")
    for name, image in zip(design.names, images, strict=True) if template is None else ():
        if image.grid != grid and image.reoriented(grid.axes).grid != grid:
            raise GeometryError(
                f"the images are on different grids: {design.names[0]} has {_text(grid)}, and "
                f"{name} has {_text(image.grid)}; `template` brings them onto one"
            )
    for name, image in zip(design.names, images, strict=True):
        if not np.nan_to_num(image.data).any():
            if cost or template is not None:
                raise InputError(f"{name} is blank; leave it out of the design")
            warn(f"{name} is blank, and counts as a scan of zeros; leave it out of the design")
    subjects = scans_by_subject(design)
    normalisations = [Transform()] * len(subjects)
    if cost is None and template is None:
        return Placement(grid, [None] * len(images), normalisations, [])
    transforms, motion = [Transform()] * len(images), {}
    for own in subjects if cost else ():
        found = realign([images[n] for n in own], cost=str(cost), threads=threads)
        centre = Head(images[own[0]]).centre_mm
        for n, each in zip(own, found, strict=True):
            transforms[n] = each
            scan = {"image": design.names[n], "subject": str(design.factors["subject"][n])}
            motion[n] = scan | each.motion(centre)
    if template is not None:

        def mean_of(own: Any) -> Image:
            return mean_image(
                [images[n] for n in own], [transforms[n] for n in own], images[own[0]]
            )

        target = template if isinstance(template, Image) else None
        means = in_threads(mean_of, subjects, threads)
        normalisations, target = normalise(means, target, model=model, threads=threads)
        grid = target.grid
    return Placement(grid, [*transforms], normalisations, [motion[n] for n in sorted(motion)])


def _text(grid: Grid) -> str:
    return f"{repr(grid)[9:-1]} about {grid.centre_mm.round(1).tolist()}"


def along_indices(fwhm_mm: Any, name: str, grid: Grid) -> Doubles:
    """Widths along the patient's x, y and z, put in the order of the grid's axes."""
    if (widths := finite_numbers(fwhm_mm, name, 3)).min() < 0:
        raise InputError(f"{name} must not be negative")
    return np.abs(axes_matrix(grid.axes)[:3, :3]).T @ widths


@dataclass(frozen=True)
class Adjusted:
    volumes: Floats  # [scan, i, j, k]
    seen: Mask  # by every scan
    mean: Image
    cut: list[str]  # the scans with blank slices where the head goes on


def adjust(
    design: Design, placement: Placement, fwhm_mm: Doubles, signed: bool, threads: int | None
) -> Adjusted:
    grid = placement.grid
    require_memory(20 * grid.size * len(design.images), f"{len(design.images)} scans on {grid!r}")
    volumes = np.empty((len(design.images), *grid.shape), np.float32)
    cut = np.zeros(len(volumes), bool)

    def fill(number: int, points: Doubles | None) -> None:
        image, transform = design.images[number], placement.transforms[number]
        field = FieldOfView(image, has_head=not signed)
        if transform and points is not None:
            own = field.values(apply_to_columns(transform, points), np.nan).reshape(grid.shape)
        else:
            own = (
                Image(np.where(field.unmeasured, np.nan, image.data), image.grid)
                .resampled(grid)
                .data
            )
        volumes[number], cut[number] = own, field.cut

    def smooth(volume: Floats) -> None:
        known = np.isfinite(volume)
        sums = Image(np.where(known, volume, 0), grid).smoothed(fwhm_mm).data
        weights = 1 if known.all() else Image(known, grid).smoothed(fwhm_mm).data
        np.divide(sums, weights, out=volume, where=known)

    for scans, each in zip(scans_by_subject(design), placement.normalisations, strict=True):
        points = apply_to_columns(each, points_of(grid)) if placement.transforms[0] else None
        in_threads(partial(fill, points=points), scans, threads)
    # All lose what one lacks, or their smoothed values would differ beside the cut.
    volumes[:, np.isnan(volumes[cut]).any(axis=0)] = np.nan
    if fwhm_mm.any():
        in_threads(smooth, volumes, threads)
    with np.errstate(invalid="ignore"):
        mean = volumes.mean(axis=0, dtype=float)
    seen = np.isfinite(mean)
    mean = np.where(seen, mean, 0).astype(np.float32)
    names = [design.names[n] for n in np.flatnonzero(cut)]
    return Adjusted(volumes, seen, Image(mean, grid, unit=design.images[0].unit), names)
