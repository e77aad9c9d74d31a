"""Images in any format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from emitomo._core.arrays import Doubles
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import Image

from . import interfile_image, npy
from .interfile_header import Header
from .kinds import Kind, kind_of
from .output import protect_foreign_json, staged
from .stored import StoredImage
from .text import PathLike, naming

_SUFFIXES = (".nii", ".nii.gz", *interfile_image.DATA_SUFFIXES, ".npy", ".dcm")


def read_image(
    path: PathLike, *, axes: str | None = None, voxel_mm: float | Sequence[float] | None = None
) -> Image:
    """Read Interfile, NIfTI, Analyze, ECAT 7, .npy, or DICOM as a file or a folder.

    The array keeps the file's order of axes.
    `axes`, such as 'LPI', says where the indices point in the patient, whatever the file says.
    `voxel_mm` is for a bare .npy file.
    """
    return load_image(open_image(Path(path), axes=axes, voxel_mm=voxel_mm))


def read_grid(
    path: PathLike, *, axes: str | None = None, voxel_mm: float | Sequence[float] | None = None
) -> Grid:
    """The grid of an image, from its header alone. The options are those of `read_image`."""
    return open_image(Path(path), axes=axes, voxel_mm=voxel_mm).grid


def open_image(
    path: Path,
    *,
    axes: str | None = None,
    voxel_mm: float | Sequence[float] | None = None,
    scanner: tuple[str, Doubles] | None = None,
) -> StoredImage:
    """`scanner` has the axes and the centre of a scan, for an image that states none of its own."""
    axes = parse_axes(axes) if axes else None
    stored = open_as_stored(path, voxel_mm)
    if axes is None and not stored.oriented:
        axes = scanner[0] if scanner else DEFAULT_AXES
        if scanner is None:
            warn(f"{path} gives no orientation; taking head first, supine (--axes overrides)")
    grid = stored.grid
    if axes is not None and axes != grid.axes:
        grid = Grid.centred(grid.shape, grid.voxel_mm, axes=axes, centre_mm=grid.centre_mm)
    if scanner and not stored.placed:
        grid = grid._shifted(scanner[1], scanner[0])
    return replace(stored, grid=grid)


def open_as_stored(path: Path, voxel_mm: float | Sequence[float] | None) -> StoredImage:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.NPY:
            return npy.open_image(path, voxel_mm)
        if kind is Kind.INTERFILE:
            return interfile_image.open_image(Header(path))
        if kind is Kind.DICOM:
            from . import dicom_image

            return dicom_image.open_image(path)
        if kind is Kind.ECAT:
            from . import ecat

            return ecat.open_image(path)
        if kind is Kind.NIFTI:
            from . import nifti

            return nifti.open_image(path)
        raise InputError("holds no image")


def load_image(stored: StoredImage) -> Image:
    with naming(stored.files[0]):
        if stored.frames > 1:
            raise InputError(f"holds {stored.frames} frames, where a 3D image is needed")
        data = stored.load().reshape(stored.grid.shape)
        return Image(data, stored.grid, unit=stored.unit, record=stored.record)


def output_files(path: Path, *, record: bool) -> list[Path]:
    """Every file that writing an image to `path` replaces. The record comes last."""
    suffix = next((each for each in _SUFFIXES if path.name.lower().endswith(each)), None)
    if suffix is None:
        raise FileError(f"{path}: an image's name must end in {', '.join(_SUFFIXES)}")
    files = [path]
    if suffix in interfile_image.DATA_SUFFIXES:
        files = interfile_image.output_files(path)
    elif suffix == ".npy":
        files.append(npy.grid_path(path))
    if record:
        files.append(path.with_name(path.name[: -len(suffix)] + ".json"))
        protect_foreign_json(files[-1])
    return files


def write_image(image: Image, path: PathLike) -> None:
    path = Path(path)
    files = output_files(path, record=bool(image.record))
    with staged(path) as staging:
        if path.suffix.lower() == ".npy":
            npy.write_image(image, path, staging)
        elif path.suffix.lower() in interfile_image.DATA_SUFFIXES:
            interfile_image.write_image(image, path, staging)
        elif path.suffix.lower() == ".dcm":
            from . import dicom_writer

            dicom_writer.write_image(image, path, staging)
        else:
            from . import nifti

            nifti.write_image(image, path, staging)
        if image.record:
            described = {"unit": image.unit, "grid": describe_grid(image.grid)}
            staging.write_json(files[-1], image.record | described)


def describe_grid(grid: Grid) -> dict[str, object]:
    return {
        "shape": list(grid.shape),
        "voxel_mm": [float(f"{mm:.7g}") for mm in grid.voxel_mm],
        "axes": grid.axes,
        "centre_mm": (grid.centre_mm.round(4) + 0.0).tolist(),
    }
