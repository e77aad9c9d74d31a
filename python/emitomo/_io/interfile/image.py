"""Interfile images. Their x, y and z are the scanner's."""

from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.axes import DEFAULT_AXES, POSITION_AXES
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid, affine_along, is_oblique
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._io.output import Staging
from emitomo._io.stored import StoredImage

from .data import QUANTIFICATION_KEY, is_number, read_data
from .header import VERSION_KEY, Header, Lines, header_text, squeeze
from .image_fields import FIELDS, UNIT_KEY

DATA_SUFFIXES: dict[str, str] = {".hv": ".v", ".h33": ".i33"}
_UNITS = {"bq/ml": "Bq/mL", "bq/cc": "Bq/mL", "bqml": "Bq/mL", "1/cm": "1/cm", "1/mm": "1/mm"}


def open_image(header: Header) -> StoredImage:
    if not header.holds_image():
        raise InputError("holds projections, where an image is needed")
    header.review(FIELDS, harmless=["imaging modality 2"])
    if (frames := header.integer("number of time frames", 1)) > 1:
        raise InputError(f"holds {frames} time frames, and dynamic images are not supported")
    for axis, name in enumerate("xyz", 1):
        header.keyword(f"matrix axis label [{axis}]", {name: None}, name)
    slices = header.first_of("matrix size [3]", "number of slices", "total number of images")
    shape = [header.integer(key) for key in ("matrix size [1]", "matrix size [2]", slices)]
    voxel = [header.pixel_mm(1), header.pixel_mm(2), _slice_mm(header)]
    transverse = squeeze(header.text("slice orientation", "unknown")) in ("transverse", "unknown")
    axes = header.axes() if transverse else None
    centre = _centre(header, np.array(shape, float), np.array(voxel))
    data_path = header.find_data()
    return StoredImage(
        "Interfile image",
        Grid.centred(shape, voxel, axes=axes or DEFAULT_AXES, centre_mm=centre),
        oriented=axes is not None,
        in_scanner_frame=VERSION_KEY not in header or not centre.any(),
        unit=_unit(header),
        files=[header.path, data_path] if data_path else [header.path],
        load=lambda: read_data(header, tuple(shape[::-1])).T,
    )


def _unit(header: Header) -> str:
    if UNIT_KEY in header:
        return header.text(UNIT_KEY)
    if squeeze(header.text("Units of data (ECT)", "")) == "mu":
        return "1/cm"
    named = (header.text(key, "") for key in (QUANTIFICATION_KEY, "units"))
    unit = next((each for each in named if each and not is_number(each)), ARBITRARY_UNIT)
    return _UNITS.get(squeeze(unit), unit)


def _slice_mm(header: Header) -> float:
    in_pixels = header.first_of(
        "centre-centre slice separation (pixels)", "slice thickness (pixels)"
    )
    in_mm = header.first_of("scaling factor (mm/pixel) [3]", "scale factor (mm/pixel) [3]")
    if in_pixels in header and in_mm not in header:
        return header.length(in_pixels) * (header.pixel_mm(1) + header.pixel_mm(2)) / 2
    return header.length(in_mm)


def _centre(header: Header, shape: Doubles, voxel: Doubles) -> Doubles:
    """Of the array, from the scanner's centre."""
    keys = [f"first pixel offset (mm) [{axis}]" for axis in (1, 2, 3)]
    version, is_pet = squeeze(header.text("version of keys", "")), _is_stirs_pet(header)
    # In PET, STIR has the axis at index n // 2. Its SPECT projectors have it in the middle.
    middle: Doubles = ((shape - 1) / 2 - shape // 2) * voxel * (is_pet, is_pet, 0)
    if not any(key in header for key in keys):
        return middle
    offsets = np.array([header.number(key) for key in keys])
    if version.startswith("castor"):  # which gives the shift of the whole image
        return offsets
    # STIR gives these offsets to an image that is not shifted.
    shift: Doubles = offsets + shape // 2 * voxel * (1, 1, 0)
    if VERSION_KEY not in header:
        if (np.abs(shift) < 0.01 * voxel).all():
            return middle
        if is_pet or version.startswith("stir"):
            return middle + shift
    return offsets + (shape - 1) / 2 * voxel


def _is_stirs_pet(header: Header) -> bool:
    """Its older headers name no version."""
    modality, kind, version = (
        squeeze(header.text(key, ""))
        for key in ("imaging modality", "type of data", "version of keys")
    )
    is_pet = modality in ("pt", "pet") or (kind == "pet" and modality not in ("nm", "nucmed"))
    unversioned = not version and "PET data type" in header and kind == "pet"
    from_siemens = "SMS-MI version number" in header or "SMS-MI header name space" in header
    return is_pet and (version.startswith("stir") or unversioned) and not from_siemens


def output_files(path: Path) -> list[Path]:
    return [path, path.with_suffix(DATA_SUFFIXES[path.suffix.lower()])]


def write_image(image: Image, path: Path, staging: Staging) -> None:
    if is_oblique(image.grid):
        raise InputError("Interfile cannot hold an oblique grid; write NIfTI, or resample")
    if image.grid.axes not in POSITION_AXES.values():
        image = image.reoriented(DEFAULT_AXES)
    grid, data_path = image.grid, output_files(path)[1]
    study: Lines = [("!process status", "Reconstructed"), ("number of dimensions", 3)]
    for axis, (label, side, mm) in enumerate(zip("xyz", grid.shape, grid.voxel_mm, strict=True), 1):
        study += [
            (f"matrix axis label [{axis}]", label),
            (f"!matrix size [{axis}]", side),
            (f"scaling factor (mm/pixel) [{axis}]", mm),
        ]
    if grid != Grid.centred(grid.shape, grid.voxel_mm, axes=grid.axes):
        first_voxel = affine_along(grid, grid.axes)[:3, 3].tolist()
        study += [(f"first pixel offset (mm) [{n}]", mm) for n, mm in enumerate(first_voxel, 1)]
    slice_pixels = 2 * grid.voxel_mm[2] / sum(grid.voxel_mm[:2])
    last: Lines = [
        ("!SPECT STUDY (reconstructed data)", ""),
        ("!number of slices", grid.shape[2]),
        ("slice orientation", "Transverse"),
        ("slice thickness (pixels)", slice_pixels),
        ("centre-centre slice separation (pixels)", slice_pixels),
    ]
    general: Lines = [(UNIT_KEY, " ".join(image.unit.split()))]
    text = header_text(data_path.name, grid.shape[::-1], grid.axes, (general, study, last))
    np.ascontiguousarray(image.data.T, "<f4").tofile(staging.path_for(data_path))
    staging.write_text(path, text)
