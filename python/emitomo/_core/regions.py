"""Regions of interest, from an image of labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Doubles, Floats, Indices
from .dynamic import DynamicImage
from .errors import InputError, require_kind
from .grid import Grid
from .image import Image, named_images
from .units import becquerels_per_ml


class Regions:
    """The voxels of a grid that have each label but 0. Labels are taken from the nearest voxel."""

    def __init__(
        self,
        labels: Image | ArrayLike,
        grid: Grid,
        names: Mapping[int, str] | None = None,
        *,
        within: Any = True,
    ) -> None:
        from scipy.ndimage import affine_transform

        if isinstance(labels, np.ndarray) and labels.shape == grid.shape:
            labels = Image(labels, grid)
        if not isinstance(labels, Image) or (np.nan_to_num(labels.data, nan=0.5) % 1).any():
            raise InputError("the regions must be an image of whole numbers")
        matrix = np.linalg.solve(labels.grid.affine, grid.affine)
        matrix[3] = 0, 0, 0, 1
        values = affine_transform(labels.data, matrix, 0, grid.shape, order=0, mode="grid-constant")
        self.inside = (values != 0) & within
        numbers, self._index = np.unique(values[self.inside], return_inverse=True)
        if not numbers.size:
            raise InputError("no region lies within the image")
        self.names = [(names or {}).get(int(n), str(int(n))) for n in numbers]
        self.voxels: Indices = np.bincount(self._index)

    def means(self, data: Floats | Doubles) -> Doubles:
        return self.means_of(data[self.inside])

    def means_of(self, values: Floats | Doubles) -> Doubles:
        """From a value for each voxel that is inside. Those that are NaN are left out."""
        known = ~np.isnan(values)
        sums, counts = (
            np.bincount(self._index, each) for each in (np.where(known, values, 0), known)
        )
        return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)


def region_curves(
    image: DynamicImage, labels: Image | ArrayLike, *, names: Mapping[int, str] | None = None
) -> list[dict[str, Any]]:
    """A row for each frame, with its times and the mean of each region of `region_table`."""
    require_kind(image, DynamicImage, "image")
    regions = Regions(labels, image.grid, names)
    return [
        {"start_s": float(image.start_seconds[n]), "duration_s": float(image.seconds[n])}
        | dict(zip(regions.names, regions.means(image.data[..., n]).tolist(), strict=True))
        for n in range(len(image))
    ]


def region_table(
    images: Mapping[str, Image] | Sequence[Image] | Image,
    labels: Image | ArrayLike,
    *,
    names: Mapping[int, str] | None = None,
) -> list[dict[str, Any]]:
    """A row for each image in each region, with its mean, its deviation and, from Bq/mL, its kBq.

    `images` is one image, a list, or a mapping from names.
    `labels` has a whole number for each region, on any grid. Voxels that are NaN are left out.
    """
    rows, grid = [], None
    for title, image in named_images(images).items():
        if image.grid != grid:
            grid, regions = image.grid, Regions(labels, image.grid, names)
        means, squares = regions.means(image.data), regions.means(image.data.astype(float) ** 2)
        scale = becquerels_per_ml(image.unit)
        volumes = regions.voxels * image.grid.voxel_ml
        for name, mean, square, ml in zip(regions.names, means, squares, volumes, strict=True):
            row = {"image": title, "region": name, "volume_ml": float(ml), "mean": float(mean)}
            row |= {"sd": float(np.sqrt(np.maximum(square - mean**2, 0))), "unit": image.unit}
            rows.append(row | ({"kbq": float(scale * mean * ml / 1000)} if scale else {}))
    return rows
