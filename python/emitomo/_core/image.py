"""An array with its place and its unit."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .arrays import FWHM_PER_SIGMA, Floats, as_floats, finite_numbers
from .assignment import Assignable
from .axes import axes_matrix
from .errors import InputError, require_kind
from .exam import exam_of
from .grid import Grid
from .machine import require_memory
from .saving import writer_of

ARBITRARY_UNIT = "arbitrary"
SIDES_ASSUMED = "sides_assumed"  # in a record: the file does not tell left from right
# What a record may say of the values themselves, whichever grid they are on.
FILE_FACTS = ("kvp", "suv_type", SIDES_ASSUMED)


class Image(Assignable):
    """A 3D image, made of voxel values and the grid that they lie on.

    Args:
        data: The values, indexed [i, j, k], in the grid's shape. They are kept as float32.
        grid: Where the voxels lie in the patient.
        unit: The unit of the values, such as 'Bq/mL'.
        record: Notes on how the image was made. `save` writes them beside the image, as JSON.

    Example:
        >>> grid = emitomo.Grid.centred((16, 16, 8), voxel_mm=4)
        >>> image = emitomo.Image(np.ones(grid.shape), grid, unit="Bq/mL")
        >>> image.smoothed(fwhm_mm=6).save("smooth.nii.gz")
    """

    _MISTAKEN = ("affine", "voxel_mm", "axes")

    def __init__(
        self,
        data: ArrayLike,
        grid: Grid,
        *,
        unit: str = ARBITRARY_UNIT,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        require_kind(grid, Grid, "grid")
        self.data: Floats = as_floats(data, "the image", grid.shape)
        self.grid = grid
        self.unit = unit
        self.record: dict[str, Any] = dict(record or {})

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        dicom: str | None = None,
        identifiers_from: str | os.PathLike[str] | None = None,
    ) -> None:
        """Write the image in the format that the file's name ends in.

        Args:
            path: A name that ends in .nii, .nii.gz, .hv, .h33, .npy or .dcm, or the folder for
                DICOM PET.
            dicom: 'pet' writes a folder of DICOM PET slices in Bq/mL, in place of one NM file.
            identifiers_from: A DICOM file or folder from which to copy the identifiers of the
                patient and the study. Without it, DICOM output names neither.
        """
        writer_of("Image")(self, path, dicom, identifiers_from)

    def reoriented(self, axes: str) -> "Image":
        """Return the same voxels, flipped and transposed to run along other axes.

        Args:
            axes: Where the new indices point in the patient, such as 'RAS'.
        """
        turn = axes_matrix(self.grid.axes).T @ axes_matrix(axes)  # from new index to old
        flipped = np.flatnonzero(turn[:3].sum(axis=1) < 0)
        turn[flipped, 3] = np.array(self.grid.shape)[flipped] - 1
        data = np.flip(self.data, tuple(flipped)).transpose(np.abs(turn[:3, :3]).argmax(axis=0))
        return self._on(Grid(data.shape, self.grid.affine @ turn), data)

    def resampled(self, grid: Grid) -> "Image":
        """Return the image interpolated linearly onto another grid.

        The result is zero beyond the outer voxels of this image.
        """
        require_kind(grid, Grid, "grid")
        turned = self if grid == self.grid else self.reoriented(grid.axes)
        if turned.grid == grid:
            return self._on(grid, turned.data)
        from scipy import ndimage

        to_own_index = np.linalg.solve(self.grid.affine, grid.affine)
        to_own_index[3] = 0, 0, 0, 1
        options = {"matrix": to_own_index, "output_shape": grid.shape}
        values = ndimage.affine_transform(self.data, order=1, mode="nearest", **options)
        inside = ndimage.affine_transform(
            np.ones(self.grid.shape, np.uint8), order=0, mode="grid-constant", **options
        )
        return self._on(grid, values * inside)

    def _on(self, grid: Grid, data: Floats) -> "Image":
        facts = {key: self.record[key] for key in FILE_FACTS if key in self.record}
        if exam := exam_of(self.record).facts():
            facts["exam"] = exam
        return Image(data, grid, unit=self.unit, record=facts)

    def smoothed(self, fwhm_mm: ArrayLike) -> "Image":
        """Return the image filtered by a Gaussian. The sum of the voxels stays the same.

        Args:
            fwhm_mm: The full width at half maximum in mm, as one value or one for each axis.
        """
        from scipy import ndimage

        widths = finite_numbers(fwhm_mm, "fwhm_mm", 3)
        sides = np.multiply(self.grid.shape, self.grid.voxel_mm)
        if widths.min() < 0 or widths.max() > 10 * sides.max():
            raise InputError(f"fwhm_mm must be from 0 to about the size of the image: {widths}")
        data = ndimage.gaussian_filter(self.data, widths / FWHM_PER_SIGMA / self.grid.voxel_mm)
        record = self.record and self.record | {"post_filter_fwhm_mm": widths.tolist()}
        return Image(data, self.grid, unit=self.unit, record=record)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype) if copy else np.asarray(self.data, dtype)

    def _repr_html_(self) -> str:
        return writer_of("a notebook")(self)

    def __repr__(self) -> str:
        return f"<Image, unit {self.unit}, on {self.grid!r}>"


def as_grid(grid: Grid | Image, *, images: int = 1) -> Grid:
    """The grid, or that of an image, if so many images on it fit in memory."""
    chosen = grid.grid if isinstance(grid, Image) else grid
    if not isinstance(chosen, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}")
    require_memory(4 * images * chosen.size, f"a grid of shape {chosen.shape}")
    return chosen


def named_images(images: Mapping[str, Image] | Sequence[Image] | Image) -> dict[str, Image]:
    """One image, or a list, gets the names '1', '2' and so on."""
    if not isinstance(images, Mapping):
        listed = images if isinstance(images, Sequence) else [images]
        images = {str(number): each for number, each in enumerate(listed, 1)}
    for each in images.values():
        require_kind(each, Image, "each of the images")
    return dict(images)
