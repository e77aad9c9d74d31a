"""A measured point-spread function, from files or arrays."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Floats, as_floats, positive_numbers, real_array
from emitomo._core.errors import InputError
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.spect import stated_pixel_mm
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.text import PathLike, naming
from emitomo._spect.psf import PsfFit, fit_gaussians

from .planar import read_planar

_LEAST_FARTHEST_MM = 3  # below this, the distances are in another unit


def fit_psf(
    pictures: PathLike | Sequence[PathLike | ArrayLike],
    distances_mm: ArrayLike,
    *,
    pixel_mm: ArrayLike | None = None,
) -> PsfFit:
    """Fit the blur of a parallel-hole collimator, with its tails, to pictures of a source.

    Args:
        pictures: Pictures of a point in air at several distances, or of a line along the rows or
            the columns. Each is an array, or an Interfile, DICOM or .npy file, with one frame or
            several. Their scales do not matter.
        distances_mm: The source's distance from the collimator's face in mm, for each of `pictures`
            or for each frame.
        pixel_mm: The size of a pixel in mm, as one value, or as that along the columns and then
            along the rows. It overrides the files.

    Returns:
        A `PsfFit`, whose `collimator` has the fitted blur.

    Example:
        >>> fit = emitomo.fit_psf(["near.npy", "far.npy"], [50, 150], pixel_mm=2)
        >>> scan = emitomo.read_spect("scan.hs", collimator=fit.collimator)
    """
    listed = [pictures] if isinstance(pictures, str | os.PathLike) else list(pictures)
    stacks = [_frames(each) for each in listed]
    lengths = [len(stack) for stack in stacks]
    distances = real_array(distances_mm, "distances_mm").astype(float).ravel()
    if len(distances) not in (len(stacks), sum(lengths)):
        raise InputError(
            f"`distances_mm` has {len(distances)} values for {len(stacks)} picture(s) of the "
            f"point-spread function, with {sum(lengths)} frame(s) in all"
        )
    if len(distances) != sum(lengths):
        distances = distances.repeat(lengths)
    if not np.isfinite(distances).all() or distances.min(initial=0) < 0:
        raise InputError("`distances_mm` must be zero or more")
    if 0 < distances.max(initial=0) < _LEAST_FARTHEST_MM:
        raise InputError(f"`distances_mm` are in mm, and the largest is only {distances.max():g}")
    pixels = [_pixel_mm(each, pixel_mm) for each in listed]
    return fit_gaussians(
        [frame for stack in stacks for frame in stack],
        distances,
        [pixel for pixel, length in zip(pixels, lengths, strict=True) for _ in range(length)],
    )


def _frames(picture: PathLike | ArrayLike) -> Floats:
    is_file = isinstance(picture, str | os.PathLike)
    values = as_floats(read_planar(picture) if is_file else picture, "a picture")  # type: ignore[arg-type]
    if values.ndim not in (2, 3) or not values.size or not np.isfinite(values).all():
        name = picture if is_file else "a picture"
        raise InputError(f"{name} must be finite numbers, as [row, column] or [frame, row, column]")
    return values.reshape(-1, *values.shape[-2:])


def _pixel_mm(picture: PathLike | ArrayLike, given: ArrayLike | None) -> Doubles:
    if given is None and isinstance(picture, str | os.PathLike):
        given = file_pixel_mm(Path(picture))
    if given is None:
        name = picture if isinstance(picture, str | os.PathLike) else "an array"
        raise InputError(f"{name} gives no size of its pixels (`pixel_mm` gives a picture's)")
    return positive_numbers(given, "the pixel size", 2)


def file_pixel_mm(path: Path) -> tuple[float, float] | None:
    kind = kind_of(path)
    with naming(path):
        if kind is Kind.INTERFILE:
            return stated_pixel_mm(Header(path))
        if kind is Kind.DICOM:
            from emitomo._io.dicom import dataset as dicom
            from emitomo._io.dicom import spect_orbits

            header = dicom.read_header(path)
            with dicom.reading(path):
                return spect_orbits.checked_pixel_mm(path, header)
    return None
