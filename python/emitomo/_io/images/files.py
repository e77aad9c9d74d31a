"""Reading images in any format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from emitomo._core.arrays import Doubles, positive_numbers
from emitomo._core.axes import DEFAULT_AXES, axes_matrix, parse_axes
from emitomo._core.errors import InputError, note, warn
from emitomo._core.grid import Grid, shifted_grid
from emitomo._core.image import SIDES_ASSUMED, Image
from emitomo._io import npy
from emitomo._io.interfile import image as interfile_image
from emitomo._io.interfile.header import Header
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.stored import StoredImage
from emitomo._io.text import PathLike, naming

from . import pet_json

# How far a choice of axes goes. Only a call that names its one file may overrule an affine.
Reach = Literal["several files", "one file", "any file"]
_SIDES, _MIRROR = ("neurological", "radiological"), str.maketrans("LR", "RL")


def read_image(
    path: PathLike, *, axes: str | None = None, voxel_mm: float | Sequence[float] | None = None
) -> Image:
    """Read a 3D image.

    Args:
        path: An Interfile, NIfTI, Analyze, ECAT 6 or 7 or .npy file, or DICOM as a file or a
            folder.
        axes: Where the indices point in the patient, such as 'LPI' for left, posterior and
            inferior. It overrides the file, with a warning if that turns a file with an affine of
            its own. For a file that lacks only left and right, such as Analyze, it may be
            'neurological' or 'radiological'.
        voxel_mm: The size of a voxel in mm, as one value or one for each axis, for a bare .npy
            file.

    Returns:
        An `Image`, whose array keeps the file's order of axes.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> image.data.shape, image.grid.voxel_mm, image.unit
        ((16, 16, 8), (10.0, 10.0, 10.0), 'Bq/mL')
    """
    return load_image(open_image(Path(path), axes=axes, voxel_mm=voxel_mm, reach="any file"))


def read_grid(
    path: PathLike, *, axes: str | None = None, voxel_mm: float | Sequence[float] | None = None
) -> Grid:
    """Read the grid of an image from its header, without loading the voxels.

    Args:
        path: Any file or folder that `read_image` takes.
        axes: Where the indices point in the patient, as for `read_image`.
        voxel_mm: The size of a voxel in mm, for a bare .npy file.

    Returns:
        A `Grid`.

    Example:
        >>> emitomo.read_grid("image.nii.gz").shape
        (16, 16, 8)
    """
    return open_image(Path(path), axes=axes, voxel_mm=voxel_mm, reach="any file").grid


def open_image(
    path: Path,
    *,
    axes: str | None = None,
    voxel_mm: float | Sequence[float] | None = None,
    scanner: tuple[str, Doubles] | None = None,
    reach: Reach = "several files",
) -> StoredImage:
    """`scanner` has the axes and the centre of a scan, for an image that states none of its own."""
    stored = open_as_stored(path, voxel_mm)
    own = stored.grid.voxel_mm
    sizes = own if voxel_mm is None else positive_numbers(voxel_mm, "voxel_mm", 3)
    if reach != "several files" and not np.allclose(sizes, own):
        warn(f"{path} has a voxel size of its own, so `voxel_mm` is not applied")
    return oriented(path, stored, axes, scanner, reach)


def oriented(
    path: Path,
    stored: StoredImage,
    axes: str | None,
    scanner: tuple[str, Doubles] | None = None,
    reach: Reach = "several files",
) -> StoredImage:
    sides = word if (word := str(axes).strip().lower()) in _SIDES else None
    axes = parse_axes(axes) if axes and not sides else None
    grid, rule = stored.grid, stored.placement or "its header"
    if sides:
        axes, why = _axes_by_sides(path, stored, sides)
    elif axes is None and not stored.oriented:
        axes, why = _assumed_axes(path, stored, scanner[0] if scanner else None)
        stored = replace(stored, record=stored.record | ({} if scanner else {SIDES_ASSUMED: True}))
    else:
        axes, why = _chosen_axes(path, stored, axes, reach)
    if axes != grid.axes and stored.has_affine:
        grid = Grid.centred(grid.shape, grid.voxel_mm, axes=axes, centre_mm=grid.centre_mm)
    elif axes != grid.axes:
        grid = Grid(grid.shape, axes_matrix(axes) @ axes_matrix(grid.axes).T @ grid.affine)
    if scanner and not stored.placed:
        grid, rule = (
            shifted_grid(grid, scanner[1], scanner[0]),
            f"{rule}, from the scanner's centre",
        )
    note("image_placement", f"{path}: placed by {rule}; axes {axes}, {why}")
    return replace(stored, grid=grid)


def _assumed_axes(path: Path, stored: StoredImage, scanner: str | None) -> tuple[str, str]:
    """The axes of a file that does not settle them, and where they are from."""
    axes = scanner or (stored.grid.axes if stored.doubt else DEFAULT_AXES)
    if stored.lacks_only_sides and not scanner:
        warn(
            f"{path} {stored.doubt}; taking the axes {axes} (`axes` overrides, and may be "
            "neurological or radiological)"
        )
    elif stored.doubt:
        warn(
            f"{path} {stored.doubt}; taking the axes {axes}" + " (`axes` overrides)" * (not scanner)
        )
    elif not scanner:
        warn(f"{path} gives no orientation; taking head first, supine (`axes` overrides)")
    return axes, "the scanner's" if scanner else "assumed"


def _axes_by_sides(path: Path, stored: StoredImage, sides: str) -> tuple[str, str]:
    """Radiological files are stored from the patient's right to the left."""
    if stored.oriented:
        warn(f"{path} tells left from right itself; `axes` is not applied to it")
        return stored.grid.axes, "its own"
    axes = stored.grid.axes if stored.doubt else DEFAULT_AXES
    if stored.lacks_only_sides:
        return axes.translate(_MIRROR) if sides == "neurological" else axes, sides
    axes = axes.replace(*("LR" if sides == "neurological" else "RL"))
    warn(f"{path} does not tell up from down either; taking the axes {axes}")
    return axes, f"{sides}, and else assumed"


def _chosen_axes(
    path: Path, stored: StoredImage, axes: str | None, reach: Reach
) -> tuple[str, str]:
    own = stored.grid.axes
    if axes is None or (stored.oriented and axes == own):
        return own, "its own"
    if (stored.has_affine and reach != "any file") or (stored.placed and reach == "several files"):
        warn(f"{path} has an affine of its own, with the axes {own}; `axes` is not applied to it")
        return own, "its own"
    if stored.has_affine or (stored.oriented and reach == "several files"):
        warn(f"{path} says that its axes are {own}, but is turned to {axes}, as was asked")
    return axes, "as given"


def open_as_stored(path: Path, voxel_mm: float | Sequence[float] | None) -> StoredImage:
    return pet_json.described(_open(path, voxel_mm))


def _open(path: Path, voxel_mm: float | Sequence[float] | None) -> StoredImage:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.NPY:
            return npy.open_image(path, voxel_mm)
        if kind is Kind.INTERFILE:
            return interfile_image.open_image(Header(path))
        if kind is Kind.DICOM:
            from emitomo._io.dicom import image as dicom_image

            return dicom_image.open_image(path)
        if kind is Kind.ECAT:
            from . import ecat

            return ecat.open_image(path)
        if kind is Kind.ECAT_6:
            from . import ecat_6

            return ecat_6.open_image(path)
        if kind is Kind.NIFTI:
            from . import nifti

            return nifti.open_image(path)
        raise InputError("holds no image")


def load_image(stored: StoredImage) -> Image:
    with naming(stored.files[0]):
        if stored.frames > 1:
            raise InputError(f"holds {stored.frames} frames, where a 3D image is needed")
        data = stored.load().reshape(stored.grid.shape)
        return Image(
            data, stored.grid, unit=stored.unit, record=stored.record | exam_record(stored)
        )


def exam_record(stored: StoredImage) -> dict[str, Any]:
    """For the record of an image that is read, if it is of a known isotope or time."""
    exam = stored.exam()
    return {"exam": exam.facts()} if exam.isotope or exam.time_zero else {}
