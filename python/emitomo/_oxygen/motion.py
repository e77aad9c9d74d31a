"""Scans of one head, moved onto each other. Each is judged by the sum of its frames."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Mask
from emitomo._core.dynamic import DynamicImage, changed
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._registration.linear import Head
from emitomo._registration.methods import realign
from emitomo._registration.transform import Transform
from emitomo._registration.unmeasured import resample_measured

from .blood import DECAY_PER_S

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
    """Blood looks unlike any other tracer, so only mutual information can match it."""
    cost = "mutual-information" if name == "carbon_monoxide" else "absolute"
    (transform,) = realign([summed(image, frames)], reference, cost=cost)
    row = {"image": name} | transform.motion(Head(reference).centre_mm)
    return moved(image, transform, reference.grid, frames), row


def realigned_phases(image: DynamicImage, second_s: float) -> tuple[DynamicImage, Row]:
    """The frames of the second tracer, moved onto those of the first."""
    later = image.start_seconds + image.seconds / 2 > second_s
    if later.all() or not later.any():
        raise InputError("the two tracers need frames of their own")
    return realigned("second tracer", image, summed(image, ~later), later)
