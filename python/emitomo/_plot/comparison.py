"""Reconstructions of one phantom, side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.arrays import Floats
from emitomo._core.image import Image

_PROFILE_RADIUS_MM = 4.0


def axial_profile(image: Image) -> Floats:
    """The mean of each slice, close to the axis."""
    x, y, _ = image.grid.coordinates()
    return image.data[np.hypot(x, y)[:, :, 0] <= _PROFILE_RADIUS_MM].mean(axis=0)


def side_by_side(truth: Image, images: Mapping[str, Image]) -> Figure:
    """Coronal sections above axial profiles. The images must be in the truth's unit."""
    x, _, z = (coordinate.ravel() for coordinate in truth.grid.coordinates())
    top, middle = truth.data.max(), truth.grid.shape[1] // 2
    figure = Figure(figsize=(3.5 * len(images), 5.6), layout="constrained")
    panels = figure.subplots(2, len(images), height_ratios=(3, 1.7), sharey="row")
    for (section, profile), (title, image) in zip(panels.T, images.items(), strict=True):
        slab = image.data[:, max(middle - 2, 0) : middle + 2].mean(axis=1) / top
        extent = (x[0], x[-1], z[0], z[-1])
        section.imshow(slab.T, "inferno", origin="lower", extent=extent, vmin=0, vmax=1.2)
        section.set(title=title, xlabel="x (mm)")
        profile.fill_between(z, axial_profile(truth) / top, color="0.85", label="phantom")
        profile.plot(z, axial_profile(image) / top, color="tab:red", label="reconstruction")
        profile.set(xlabel="z (mm)", xlim=(z[0], z[-1]), ylim=(-0.1, 1.5))
    panels[0, 0].set_ylabel("z (mm)")
    panels[1, 0].set_ylabel("activity on the axis")
    panels[1, 0].legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
    return figure


def sections_in_a_row(images: Mapping[str, Image]) -> Figure:
    """The middle slices above the middle coronal sections, all on the first image's scale."""
    first = next(iter(images.values()))
    (_, ny, nz), sides = first.grid.shape, np.multiply(first.grid.shape, first.grid.voxel_mm)
    figure = Figure(figsize=(2.2 * len(images) + 1, 3.7), layout="constrained")
    panels = figure.subplots(2, len(images), height_ratios=sides[1:].tolist())
    for column, (title, image) in zip(panels.T, images.items(), strict=True):
        transverse = image.data[:, :, max(nz // 2 - 1, 0) : nz // 2 + 2].mean(axis=2)
        coronal = image.data[:, max(ny // 2 - 1, 0) : ny // 2 + 1].mean(axis=1)
        for panel, plane, height in zip(column, (transverse, coronal), sides[1:], strict=True):
            extent = (0, sides[0], 0, height)
            drawn = panel.imshow(plane.T, "inferno", extent=extent, vmin=0, vmax=first.data.max())
            panel.set_axis_off()
        column[0].set_title(title)
    figure.colorbar(drawn, ax=panels, shrink=0.9).set_label(first.unit)
    return figure
