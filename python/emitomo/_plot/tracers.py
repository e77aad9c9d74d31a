"""Several tracers in one picture."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.errors import InputError
from emitomo._core.image import Image, named_images

from .figures import save_figure
from .planes import AXES, CUTS, draw_plane

# Green and magenta stay distinct for most colour-blind readers, and add up to white.
_COLOURS = {"green": (0, 1, 0), "magenta": (1, 0, 1), "blue": (0, 0.45, 1)}


def overlay(
    images: Mapping[str, Image] | Sequence[Image] | Image,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw the maximum-intensity projections of up to three images, apart and together.

    Args:
        images: One image, a list of images, or a mapping from titles to images. Each gets its own
            colour.
        path: A file to save the figure to, such as a .png file.

    Returns:
        The Matplotlib figure.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> figure = emitomo.overlay({"sharp": image, "smooth": image.smoothed(30)})
    """
    images = named_images(images)
    if not 0 < len(images) <= len(_COLOURS):
        raise InputError(f"an overlay takes one to three images, not {len(images)}")
    grid = next(iter(images.values())).reoriented(AXES).grid
    volumes = [np.nan_to_num(each.resampled(grid).data) for each in images.values()]
    tops = [float(each.max()) if each.max() > 0 else 1.0 for each in volumes]
    figure = Figure(figsize=(3.2 * (len(images) + 1), 9), layout="constrained")
    panels = figure.subplots(3, len(images) + 1)
    for row, cut in zip(panels, CUTS, strict=True):
        layers = [
            np.multiply.outer(np.maximum(volume.max(cut), 0) / top, colour)
            for volume, top, colour in zip(volumes, tops, _COLOURS.values(), strict=False)
        ]
        for panel, layer in zip(row, [*layers, sum(layers)], strict=True):
            draw_plane(panel, np.minimum(layer, 1), grid, cut)
    for panel, (name, image), top in zip(panels[0], images.items(), tops, strict=False):
        panel.set_title(f"{name}\nup to {top:.3g} ({image.unit})", parse_math=False)
    panels[0, -1].set_title("Together")
    if path is not None:
        save_figure(figure, Path(path))
    return figure
