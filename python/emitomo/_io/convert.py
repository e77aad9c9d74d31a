"""From one format to another."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import FileError, warn
from emitomo._io.images import files as images
from emitomo._io.images.convert import convert_image
from emitomo._io.images.destination import Destination
from emitomo._io.interfile import spect_writer as interfile_spect_writer
from emitomo._io.interfile.header import Header
from emitomo._io.spect.scans import projection_files, read_projections

from . import npy
from .kinds import Kind, kind_of
from .output import protect_inputs, staged
from .text import PathLike, naming


def convert(
    source: PathLike,
    target: PathLike,
    *,
    axes: str | None = None,
    voxel_mm: float | Sequence[float] | None = None,
    energy_window: int | None = None,
    dicom: str | None = None,
    identifiers_from: PathLike | None = None,
) -> None:
    """Convert a file of an image or of projections to another format.

    No input is ever overwritten. An image's times go in a JSON file beside it.

    Args:
        source: The file or folder to read.
        target: The file to write. The ending of its name chooses the format.
        axes: Where the indices point in the patient, as for `read_image`.
        voxel_mm: The size of a voxel in mm, for a bare .npy file.
        energy_window: Which energy window of the projections to read, counted from 1.
        dicom: 'pet' writes a folder of DICOM PET slices in Bq/mL, in place of one NM file.
        identifiers_from: A DICOM file or folder from which to copy the identifiers of the patient
            and the study. Without it, DICOM output names neither.

    Example:
        >>> emitomo.convert("image.nii.gz", "image.hv")
    """
    given = axes, voxel_mm, energy_window, dicom, identifiers_from
    convert_file(Path(source), Path(target), *given, reach="any file")


def convert_file(
    source: Path,
    target: Path,
    axes: str | None,
    voxel_mm: float | Sequence[float] | None,
    energy_window: int | None,
    dicom: str | None,
    identifiers_from: PathLike | None,
    *,
    reach: images.Reach,
) -> None:
    if holds_projections(source):
        if dicom or identifiers_from:
            raise FileError(f"{source}: holds projections, and only images are written as DICOM")
        if voxel_mm is not None:
            warn(f"{source} holds projections, so `voxel_mm` is not applied")
        _convert_projections(source, target, axes, energy_window)
    else:
        if energy_window is not None:
            warn(f"{source} holds an image, so `energy_window` is not applied")
        destination = Destination.of(target, dicom, identifiers_from)
        convert_image(source, destination, axes=axes, voxel_mm=voxel_mm, reach=reach)


def holds_projections(path: Path) -> bool:
    kind = kind_of(path)
    if kind is Kind.DICOM and path.is_file():
        from emitomo._io.dicom import dataset as dicom

        header = dicom.read_header(path)
        with dicom.reading(path):
            return dicom.holds_projections(header)
    with naming(path):
        return kind is Kind.INTERFILE and not Header(path).holds_image()


def _convert_projections(source: Path, target: Path, axes: str | None, window: int | None) -> None:
    heads, suffix = read_projections(source, window), target.suffix.lower()
    if suffix == ".npy":
        if npy.grid_path(target).exists():
            raise FileError(f"{target}: is an image, with its grid beside it; choose another name")
        protect_inputs([target], projection_files(source))
        warn(f"{target} holds the counts alone; their geometry, times and isotope are left out")
        if axes:
            warn("`axes` has no effect on a bare array of projections")
        with staged(target) as staging:
            npy.write_array(np.concatenate([head.counts for head in heads]), target, staging)
    elif suffix in interfile_spect_writer.DATA_SUFFIXES:
        if len(heads) > 1:
            raise FileError(
                f"{source}: has {len(heads)} heads or rotations, which convert only to .npy"
            )
        if heads[0].detector.get("flip_rows"):
            raise FileError(f"{source}: has its feet at the top, which Interfile cannot say")
        protect_inputs(interfile_spect_writer.output_files(target), projection_files(source))
        if not (axes := axes or heads[0].axes):
            warn(f"{source} gives no orientation; taking head first, supine (`axes` overrides)")
        views = replace(heads[0], axes=parse_axes(axes or DEFAULT_AXES))
        with staged(target) as staging:
            interfile_spect_writer.write_projections(views, target, staging)
    else:
        raise FileError(f"{target}: projections can be written as .hs, .h33 or .npy")
