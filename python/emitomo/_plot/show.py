"""A figure of an image or of a scan."""

import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from emitomo._core.acquisition import Acquisition
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._core.image import Image

from .counts import Counts, counts_of, draw_counts
from .figures import save_figure
from .sections import sections


def show(
    image: Image | DynamicImage | Acquisition,
    path: str | os.PathLike[str] | None = None,
    *,
    mip: bool = False,
    ct: Image | None = None,
    at_mm: ArrayLike | None = None,
) -> Figure:
    """Draw three sections through an image, or the projections and a sinogram of a scan.

    Sections are drawn as radiologists view them, with L and R marked. A dynamic image is drawn as
    its mean over time, and a stack of scans by its first part.

    Args:
        image: An image, a dynamic image or a scan.
        path: Where to save the figure, as .png, .pdf, .svg or .jpg.
        mip: Draw the maximum along each line of sight instead of sections.
        ct: A CT, an MR image or an attenuation map on any grid, to draw under the image.
        at_mm: Where the sections cross, in mm towards the patient's right, front and top. By
            default that is where the smoothed image is highest.

    Returns:
        A matplotlib figure, which needs no screen.

    Example:
        >>> figure = emitomo.show(emitomo.read_image("image.nii.gz"), "sections.png")
        >>> figure = emitomo.show(emitomo.read_spect("scan.hs"), "projections.png")
    """
    if isinstance(image, Acquisition | Counts):
        options = {"mip": mip or None, "ct": ct, "at_mm": at_mm}
        for name in (name for name, value in options.items() if value is not None):
            warn(f"`{name}` has no effect on a scan's counts")
        figure = draw_counts(image if isinstance(image, Counts) else next(counts_of(image)))
    else:
        if ct is not None:
            require_kind(ct, Image, "ct")
        if mip and at_mm is not None:
            warn("`at_mm` has no effect with `mip`")
        figure = sections(as_one_image(image), mip=mip, anatomy=ct, at_mm=at_mm)
        if isinstance(image, DynamicImage):
            figure.suptitle(f"The mean over time of {len(image.seconds)} frames")
    if path is not None:
        save_figure(figure, Path(path))
    return figure


def as_one_image(image: Image | DynamicImage) -> Image:
    if isinstance(image, DynamicImage):
        mean = image.data @ (image.seconds / image.seconds.sum()).astype(np.float32)
        return Image(mean, image.grid, unit=image.unit, record=image.record)
    if not isinstance(image, Image):
        raise InputError(f"image must be an Image or a scan, not {type(image).__name__}")
    return image
