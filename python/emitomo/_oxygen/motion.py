"""Scans of one head, moved onto each other. Each is judged by the sum of its frames."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Mask
from emitomo._core.dynamic import DynamicImage, changed
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._registration.itk import fit_information
from emitomo._registration.linear import Head
from emitomo._registration.methods import realign
from emitomo._registration.transform import Transform
from emitomo._registration.unmeasured import resample_measured

from .blood import DECAY_PER_S

_LIKELY_MM, _BRIGHTEST_PERCENTILE = 20, 98
Row = dict[str, Any]


def summed(image: DynamicImage, frames: Mask | None = None) -> Image:
    """Each frame weighs as its counts do."""
    weights = image.seconds * (1 if frames is None else frames)
    if image.decay_corrected_to_s is not None:
        weights = weights * np.exp(-DECAY_PER_S * (image.start_seconds - image.start_seconds[0]))
    return Image(np.nan_to_num(image.data) @ weights.astype(np.float32), image.grid)


def moved(
    image: DynamicImage, transform: Transform, grid: Grid, frames: Mask | None = None
) -> DynamicImage:
    """What the scan did not see is NaN."""
    data = np.empty((*grid.shape, len(image)), np.float32, "F")
    for n in range(len(image)):
        own = image.frame(n)
        if (frames is None or frames[n]) and own.data.any():
            data[..., n] = resample_measured(own, transform, grid, outside=np.nan).data
        else:
            data[..., n] = own.resampled(grid).data
    return changed(image, data=data, grid=grid)


def realigned(
    name: str, image: DynamicImage, reference: Image, frames: Mask | None = None
) -> tuple[DynamicImage, Row]:
    whole, head = summed(image, frames), Head(reference)
    if name == "carbon_monoxide":
        transform = _match_of_blood(whole, head)
    else:
        (transform,) = realign([whole], reference, cost="absolute")
    motion = transform.motion(head.centre_mm)
    if (mm := np.linalg.norm([*motion.values()][:3])) > _LIKELY_MM:
        warn(f"realignment moves it by {mm:.0f} mm, which is more than is likely; look at the maps")
    return moved(image, transform, reference.grid, frames), {"image": name} | motion


def _match_of_blood(image: Image, reference: Head) -> Transform:
    """Blood looks unlike any other tracer, so only mutual information can match it.

    Its centre lies in the large vessels, and not in the brain. So the search starts from where the
    scans lie, and those vessels are dimmed, or the brain would fall into a few of the bins.
    """
    top = np.percentile(image.data, _BRIGHTEST_PERCENTILE)
    dimmed = Head(Image(image.data.clip(0, top if top > 0 else None), image.grid))
    return Transform(fit_information(dimmed, reference, 6, in_place=True))


def realigned_phases(image: DynamicImage, second_s: float) -> tuple[DynamicImage, Row]:
    """The frames of the second tracer, moved onto those of the first."""
    later = image.start_seconds + image.seconds / 2 > second_s
    if later.all() or not later.any():
        raise InputError("the two tracers need frames of their own")
    return realigned("second tracer", image, summed(image, ~later), later)
