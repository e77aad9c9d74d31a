"""From raw scans to adjusted images: realigned, normalised, smoothed and masked."""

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

from .design import Design
from .linear import Head, head_level
from .registration import mean_image, normalise, realign
from .transform import Transform, points_of

_BRAIN = 0.6  # of the mean image's level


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
                f"{name} has {_text(image.grid)}; --template brings them onto one"
            )
    subjects = design._subjects()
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


def adjust(
    design: Design, placement: Placement, fwhm_mm: Doubles, mask: Image | None, threads: int | None
) -> tuple[Floats, Mask, Image]:
    """[scan, voxel of the mask], the mask, and the mean image. The mask is what every scan sees."""
    grid = placement.grid
    require_memory(20 * grid.size * len(design.images), f"{len(design.images)} scans on {grid!r}")
    volumes = np.empty((len(design.images), *grid.shape), np.float32)

    def fill(number: int, points: Doubles | None) -> None:
        image, transform = design.images[number], placement.transforms[number]
        if transform and points is not None:
            own = transform._values(image, points, np.nan).reshape(grid.shape)
        else:
            own = image.resampled(grid).data
        volumes[number], known = own, np.isfinite(own)
        if fwhm_mm.any():
            sums = Image(np.where(known, own, 0), grid).smoothed(fwhm_mm).data
            weights = 1 if known.all() else Image(known, grid).smoothed(fwhm_mm).data
            np.divide(sums, weights, out=volumes[number], where=known)

    for scans, each in zip(design._subjects(), placement.normalisations, strict=True):
        points = each._apply(points_of(grid)) if placement.transforms[0] else None
        in_threads(partial(fill, points=points), scans, threads)
    with np.errstate(invalid="ignore"):
        mean = volumes.mean(axis=0, dtype=float)
    seen = np.isfinite(mean)
    mean = np.where(seen, mean, 0).astype(np.float32)
    if mask is None:
        inside = seen & (mean > _BRAIN * head_level(mean))
    else:
        wanted = Image(mask.data > 0, mask.grid).resampled(grid).data >= 0.5
        if lost := np.count_nonzero(wanted & ~seen):
            warn(f"{lost} voxels of the mask are left out, as some scan has no value there")
        inside = wanted & seen
    if not inside.any():
        raise InputError("the mask is empty, or no voxel of it is in every scan")
    return volumes[:, inside], inside, Image(mean, grid, unit=design.images[0].unit)
